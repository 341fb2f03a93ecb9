import type { PullRequestType, TriggerEvent } from './file/actions.ts';

export interface TriggerPullRequest {
  readonly number: number;
  readonly base: string;
  readonly isFork: boolean;
  /** What has just happened to it. */
  readonly types: readonly PullRequestType[];
  /** With `approved`: all that would have happened to it by now. A fork's runs wait for their approval with these. */
  readonly typesSoFar?: readonly PullRequestType[];
}

/** Why a repository's workflow file is to be read. With `look`, that is only for its schedules. */
export interface WorkflowTrigger {
  readonly kind: 'push' | 'pull-request' | 'schedule' | 'manual' | 'look';
  /** Empty for the tip of the branch. */
  readonly commit: string;
  /** Empty for a tag, or for a commit that is asked for by its id alone. */
  readonly branch: string;
  readonly tag?: string;
  /** Who pushed, reviewed or asked, if that is known. */
  readonly actor?: string;
  readonly pull?: TriggerPullRequest;
  readonly crons?: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
  readonly disableRetry?: boolean;
}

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

/** A fork's branch may have any name, so it goes by its pull request. No branch has a space in its name. */
export function getRunLane({ branch, tag, pull, commit }: WorkflowTrigger): string {
  if (pull?.isFork) return `fork #${pull.number}`;
  return branch || (tag ? `tag ${tag}` : `commit ${commit.slice(0, 12)}`);
}

export function describeTrigger({ kind, tag, branch, pull }: WorkflowTrigger): string {
  if (pull)
    return `${pull.types.join() === 'approved' ? 'approval of ' : ''}pull request #${pull.number} into ${pull.base}`;
  if (kind === 'push') return tag ? `push of the tag ${tag}` : `push to ${branch}`;
  return kind === 'look' ? `first look at ${branch}` : kind === 'manual' ? 'request' : kind;
}
