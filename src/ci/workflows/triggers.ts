import type { PullRequestType, TriggerEvent } from './file/actions.ts';

export interface TriggerPullRequest {
  readonly number: number;
  /** The branch that the pull request is to be merged into. */
  readonly base: string;
  readonly isFork: boolean;
  /** The event types that have just occurred. */
  readonly types: readonly PullRequestType[];
  /** The event types that led to the pull request's current state. The approval of a fork's commit replays them. */
  readonly typesSoFar?: readonly PullRequestType[];
}

/**
 * An event that makes Kiln read a repository's workflow file, and start the CI runs that match. It is stored as JSON in
 * the `cause` columns. The kind `look` starts no run: it only loads the schedules of a repository that was just added.
 */
export interface WorkflowTrigger {
  readonly kind: 'push' | 'pull-request' | 'schedule' | 'manual' | 'look';
  /** The commit, or '' for the tip of the branch. */
  readonly commit: string;
  /** The branch, or '' for a tag or for a commit that was requested by its id alone. */
  readonly branch: string;
  readonly tag?: string;
  /** The user who pushed, reviewed or requested the run, if known. */
  readonly actor?: string;
  readonly pull?: TriggerPullRequest;
  /** For a `schedule` trigger, the cron expressions that have come due. */
  readonly crons?: readonly string[];
  /** For a `manual` trigger, the environment variables that the request sets. */
  readonly env?: Readonly<Record<string, string>>;
  /** For a `manual` trigger, whether a run fails instead of starting over if its runner fails. */
  readonly disableRetry?: boolean;
  /** For Run again, the id of the run that is repeated. `actor` is who asked, and the other fields are that run's. */
  readonly rerunOf?: string;
}

/** Returns undefined for a ref that is neither a branch nor a tag. */
export function createPushTrigger(ref: string, commit: string, actor?: string): WorkflowTrigger | undefined {
  const [, kind, name = ''] = /^refs\/(heads|tags)\/(.+)$/.exec(ref) ?? [];
  if (!kind) return undefined;
  return { kind: 'push', commit, actor, ...(kind === 'tags' ? { branch: '', tag: name } : { branch: name }) };
}

export function toTriggerEvent({ kind, branch, tag, pull, crons = [] }: WorkflowTrigger): TriggerEvent | undefined {
  if (pull) return { kind: 'pull-request', base: pull.base, types: pull.types };
  if (kind === 'push') return tag ? { kind: 'tag', tag } : { kind: 'push', branch };
  return kind === 'schedule' ? { kind, crons } : undefined;
}

export function describeTrigger({ rerunOf, ...trigger }: WorkflowTrigger): string {
  if (rerunOf) return `rerun (${describeTrigger(trigger)})`;
  const { kind, tag, branch, pull } = trigger;
  if (pull)
    return `${pull.types.join() === 'approved' ? 'approval of ' : ''}pull request #${pull.number} into ${pull.base}`;
  if (kind === 'push') return tag ? `push of the tag ${tag}` : `push to ${branch}`;
  if (kind === 'look') return `first look at ${branch}`;
  return kind === 'manual' ? 'request' : kind;
}
