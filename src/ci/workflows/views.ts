import type { RunState } from '../runs/views.ts';

/* What the HTTP API says of workflows. The web UI imports these types, so this file imports only others like it. */

export interface WorkflowRunView {
  readonly id: string;
  readonly action: string;
  readonly state: RunState;
  /** Its branch, or such as `tag v1` or `fork #7`. */
  readonly lane: string;
  readonly commit: string;
  /** Such as "push to main". */
  readonly cause: string;
  readonly actor?: string;
  readonly startedAt: number;
  readonly durationMs: number;
}

export interface WorkflowRunDetail extends WorkflowRunView {
  /** Unless it has been removed. */
  readonly repo?: string;
  readonly isFork: boolean;
  readonly mayRunAgain: boolean;
}

export interface RepoView {
  readonly name: string;
  readonly defaultBranch: string;
  /** 0 if its host sends webhooks. */
  readonly pollMs: number;
  /** Of each action, on the default branch. */
  readonly latest: WorkflowRunView[];
  /** The actions that have no snapshot of the default branch to start from. */
  readonly coldActions: string[];
  /** What keeps failing in the background. */
  readonly problems: string[];
}

export interface EventView {
  readonly id: string;
  readonly at: number;
  readonly cause: string;
  readonly commit: string;
  /** What came of it, or why nothing has yet. */
  readonly note: string;
}

export interface RepoDetail extends RepoView {
  /** The latest run of each action in the default branch, and then in the lanes that ran last. */
  readonly lanes: { readonly name: string; readonly latest: WorkflowRunView[] }[];
  readonly events: EventView[];
  readonly nextScheduledAt?: number;
}
