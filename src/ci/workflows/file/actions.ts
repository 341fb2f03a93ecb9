import { matchesRefPatterns } from './ref-patterns.ts';

/* The parsed form of the CI jobs ("actions") in a workflow file, and the matching of their triggers against events. */

/** The names that a workflow file may have, in order of precedence. */
export const WORKFLOW_FILE_NAMES = ['kiln.yaml', 'buildbuddy.yaml'] as const;

export const DEFAULT_PULL_REQUEST_TYPES = ['opened', 'synchronize', 'reopened', 'edited'] as const;
export const PULL_REQUEST_TYPES = [
  ...DEFAULT_PULL_REQUEST_TYPES,
  'ready_for_review',
  'auto_merge_enabled',
  'approved',
] as const;
export type PullRequestType = (typeof PULL_REQUEST_TYPES)[number];

type Patterns = readonly string[];

export interface ActionTriggers {
  readonly push?: { readonly branches: Patterns; readonly tags: Patterns };
  readonly pullRequest?: {
    /** The patterns for the pull request's base branch. */
    readonly branches: Patterns;
    readonly types: readonly PullRequestType[];
    readonly mergeWithBase: boolean;
    /** In milliseconds. If it is not 0, the runs within one such interval try to merge the same base commit. */
    readonly mergeWithBaseInterval: number;
  };
  readonly schedule?: { readonly crons: readonly string[] };
}

/** One entry of a workflow file's `actions`: a CI job, not a Bazel action. */
export interface WorkflowAction {
  readonly name: string;
  readonly triggers: ActionTriggers;
  readonly steps: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  /** The file's requirements for the machine that runs the action, as platform properties. */
  readonly platform: Readonly<Record<string, string>>;
  /** An alias such as `ubuntu-22.04`, which the repository's settings may map to an image. */
  readonly imageName?: string;
  readonly timeoutMs?: number;
  /** The number of commits of history to fetch, or 0 for all of them. */
  readonly fetchDepth?: number;
  /** The untracked files that stay from one run to the next. */
  readonly cleanExclude?: Patterns;
  readonly workingDirectory?: string;
  /** A run with a lower number starts sooner. */
  readonly priority?: number;
  /** The branches on which a newer run does not cancel an older one. If undefined, only the default branch. */
  readonly concurrentOn?: Patterns;
}

/** The parts of an event that triggers are matched against. */
export type TriggerEvent =
  | { readonly kind: 'push'; readonly branch: string }
  | { readonly kind: 'tag'; readonly tag: string }
  | { readonly kind: 'pull-request'; readonly base: string; readonly types: readonly PullRequestType[] }
  | { readonly kind: 'schedule'; readonly crons: readonly string[] };

export function isTriggeredBy(
  { triggers: { push, pullRequest, schedule } }: WorkflowAction,
  event: TriggerEvent,
): boolean {
  switch (event.kind) {
    case 'push':
      return matchesRefPatterns(push?.branches ?? [], event.branch);
    case 'tag':
      return matchesRefPatterns(push?.tags ?? [], event.tag);
    case 'pull-request':
      return (
        matchesRefPatterns(pullRequest?.branches ?? [], event.base) &&
        event.types.some((type) => pullRequest?.types.includes(type))
      );
    case 'schedule':
      return event.crons.some((cron) => schedule?.crons.includes(cron));
  }
}

/** Returns the actions of a repository that has no workflow file and was added with `--default-config`. */
export function createDefaultActions(defaultBranch: string): WorkflowAction[] {
  const triggers = {
    push: { branches: [defaultBranch], tags: [] },
    pullRequest: { branches: ['*'], types: DEFAULT_PULL_REQUEST_TYPES, mergeWithBase: true, mergeWithBaseInterval: 0 },
  };
  return [{ name: 'Test all targets', triggers, steps: ['bazel test //...'], env: {}, platform: {} }];
}
