import type { RunState } from '../runs/views.ts';

/*
 * The JSON types of the HTTP API for CI workflows, in which an "action" is a job in the workflow file. The web UI
 * imports them, so this file imports only view types. Times are in milliseconds since the Unix epoch.
 */

export interface WorkflowRunView {
  readonly id: string;
  readonly action: string;
  readonly state: RunState;
  /** The run's branch, or a label such as `tag v1` or `fork #7`. */
  readonly lane: string;
  readonly commit: string;
  /** What triggered the run, such as "push to main". */
  readonly cause: string;
  /** The user who pushed, reviewed or requested the run, if known. */
  readonly actor?: string;
  /** When the run was created, which is before it waited for a runner. */
  readonly startedAt: number;
  readonly durationMs: number;
  /** The part of `durationMs` in which the run waited for a runner. */
  readonly queuedMs?: number;
}

export interface WorkflowRunDetail extends WorkflowRunView {
  /** The repository's name, unless it has been removed. */
  readonly repo?: string;
  /** Whether the run is for a pull request from a fork. */
  readonly isFork: boolean;
  /** Whether the caller is allowed to start the run again. */
  readonly mayRunAgain: boolean;
}

/** A workflow file at one commit, for the form that starts its actions by hand. */
export interface WorkflowFileView {
  readonly commit: string;
  /** The file's name, if the commit has one. */
  readonly file?: string;
  /** The file's errors, one per line. If there are any, it has no actions. */
  readonly errors?: string;
  /** `refusal` says why the action cannot run, and is '' if it can. */
  readonly actions: { readonly name: string; readonly refusal: string }[];
}

export interface StartedAction {
  readonly action: string;
  /** The id of the action's run. */
  readonly id: string;
  /** Why the action cannot run, or '' if it can. Its run then fails with this message. */
  readonly refusal: string;
}

export interface RepoView {
  readonly name: string;
  readonly defaultBranch: string;
  /** The polling interval, or 0 if the repository sends webhooks. */
  readonly pollMs: number;
  /** The tip of the default branch, if it is known. */
  readonly commit?: string;
  /** The latest run of each action at that tip. */
  readonly latest: WorkflowRunView[];
  /** The actions that have no snapshot of the default branch to resume, although their runners take snapshots. */
  readonly coldActions: string[];
  /** The errors of background tasks that keep failing. */
  readonly problems: string[];
}

/** An event in a repository, such as a push. */
export interface EventView {
  readonly id: string;
  readonly at: number;
  readonly cause: string;
  readonly commit: string;
  /** The event's result, or why it has none yet. */
  readonly note: string;
}

/** A branch, or a label such as `tag v1` or `fork #7`. */
export interface LaneView {
  readonly name: string;
  /** The tip, if it is known. */
  readonly commit?: string;
  /** The latest run of each action at the tip. A cancelled run is here only if the action has no other. */
  readonly latest: WorkflowRunView[];
}

export interface RepoDetail extends RepoView {
  /** The default branch, and then the lanes that ran most recently. */
  readonly lanes: LaneView[];
  /** The number of lanes that ran less recently, and are left out. */
  readonly omittedLanes: number;
  readonly events: EventView[];
  /** The warnings of the workflow file on the default branch, each with its line. */
  readonly warnings: string[];
  /** When the repository's cron schedules are next due. */
  readonly nextScheduledAt?: number;
  /** Whether the caller is allowed to start a workflow by hand. */
  readonly mayStart: boolean;
}
