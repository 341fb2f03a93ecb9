import type { WorkflowsTx } from './tables.ts';
import type { TriggerPullRequest, WorkflowTrigger } from './triggers.ts';

/* Several events can call for the same CI run, and arrive in any order. This decides when an earlier run will do. */

/** The newest run of an action on one commit of a lane. */
export interface EarlierRun {
  readonly trigger: WorkflowTrigger;
  readonly rank: number;
  readonly createdAt: number;
  readonly isOver: boolean;
  readonly isCancelled: boolean;
}

export async function findEarlierRun(
  { query }: WorkflowsTx,
  { repo, lane, commit, action }: Record<'repo' | 'lane' | 'commit' | 'action', string>,
): Promise<EarlierRun | undefined> {
  const row = await query
    .selectFrom('kiln_workflow_runs as workflow_run')
    .innerJoin('kiln_runs as run', 'run.build', 'workflow_run.id')
    .select(['workflow_run.cause', 'workflow_run.rank', 'workflow_run.created_at', 'run.ended', 'run.cancellation'])
    .where('workflow_run.repo', '=', repo)
    .where('workflow_run.lane', '=', lane)
    .where('workflow_run.commit_id', '=', commit)
    .where('workflow_run.action', '=', action)
    .orderBy('workflow_run.rank', 'desc')
    .limit(1)
    .executeTakeFirst();
  if (!row) return undefined;
  const { cause, rank, created_at: createdAt, ended, cancellation } = row;
  return { trigger: JSON.parse(cause), rank, createdAt, isOver: ended === 1, isCancelled: cancellation !== null };
}

/** A push to a pull request's branch causes two events, in either order. The pull request's run sets the status. */
export function coversPush(earlier: EarlierRun, { kind, rerunOf }: WorkflowTrigger): boolean {
  return kind === 'push' && !rerunOf && earlier.trigger.pull !== undefined && !earlier.isCancelled;
}

/** Returns whether an earlier run already does what a pull request's event, which arrived at `receivedAt`, asks for. */
export function coversPullEvent(earlier: EarlierRun, pull: TriggerPullRequest, receivedAt: number): boolean {
  const covered = earlier.trigger.pull;
  if (earlier.isCancelled || covered?.number !== pull.number || covered.base !== pull.base) return false;
  // Another event started the run while this one was waiting or being planned.
  if (earlier.createdAt > receivedAt) return true;
  if (!covered.types.includes('approved')) return false;
  if (pull.types.includes('approved')) return !earlier.isOver;
  // A fork's approval stands in for the event that brought the commit, which GitHub may deliver after it.
  return pull.isFork && pull.types.every((type) => type === 'opened' || type === 'synchronize');
}
