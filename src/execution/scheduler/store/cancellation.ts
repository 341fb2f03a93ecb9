/* Counts and cancels operations (Execute requests) that still wait for their jobs. */

import { type Expression, type RawBuilder, type SelectQueryBuilder, type SqlBool, sql } from 'kysely';
import { splitIntoBatches } from '../../../lib/async/batches.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { ABANDONED_ENDING, CANCELLED_ENDING, type JobEnding } from '../ending.ts';
import type { OperationOwner } from '../requester.ts';
import type { ExecutionTables, Job } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { finishJob } from './jobs.ts';
import { type OperationKey, selectOperationsWithJobs } from './operations.ts';

/** Chooses the operations of one job or of one build. */
export interface OperationScope {
  readonly column: 'job_id' | 'invocation_id';
  readonly value: string;
}

/** The waiting operations of one instance. `own` counts those of the caller that asked. */
export interface WaitingCount {
  readonly instance: string;
  readonly total: number;
  readonly own: number;
}

export interface CancelOptions {
  /** Whether the reason is that their callers have gone, and not that somebody asked. */
  readonly isAbandoned?: boolean;
  /** An operation is spared unless it still meets this once its job is locked. */
  readonly condition?: Expression<SqlBool>;
}

/** One transaction changes at most this many operations, so that it does not hold up the queue for long. */
export const MAX_OPERATIONS_PER_STEP = 200;

export async function countWaiting(
  deps: JobStoreDeps,
  scope: OperationScope,
  owner: OperationOwner,
): Promise<WaitingCount[]> {
  const rows = await selectWaiting(deps, scope)
    .select(({ fn }) => ['kiln_jobs.instance', fn.countAll().as('total'), countOwn(owner).as('own')])
    .groupBy('kiln_jobs.instance')
    .execute();
  return rows.map(({ instance, total, own }) => ({ instance, total: Number(total), own: Number(own) }));
}

/** An aggregate that counts a caller's operations. */
export function countOwn(owner: OperationOwner): RawBuilder<number> {
  return sql<number>`sum(case when ${isOwnedBy(owner)} then 1 else 0 end)`;
}

function isOwnedBy({ caller, scope }: OperationOwner): RawBuilder<boolean> {
  return scope ? sql`(caller = ${caller} and cache_scope = ${scope})` : sql`caller = ${caller}`;
}

/** Cancels the scope's operations in one instance, and only those of `owner` if that is given. */
export async function cancelWaiting(
  deps: JobStoreDeps,
  scope: OperationScope,
  { instance, owner }: { instance: string; owner: OperationOwner | undefined },
): Promise<void> {
  const inInstance = selectWaiting(deps, scope).where('kiln_jobs.instance', '=', instance);
  await cancelInSteps(deps, owner ? inInstance.where(isOwnedBy(owner)) : inInstance, {});
}

/** Abandons the operations that a caller's build has left unfinished, except any that go on without a stream. */
export function abandonBuild(deps: JobStoreDeps, invocation: string, caller: string): Promise<void> {
  const ofBuild = selectWaiting(deps, { column: 'invocation_id', value: invocation }).where('caller', '=', caller);
  return cancelInSteps(deps, ofBuild.where('watcher', 'is not', null), { isAbandoned: true });
}

/**
 * Cancels operations, except those whose jobs have finished. Identical requests share one job, which runs the action, so
 * a job is cancelled only if no other operation is waiting for it.
 */
export async function cancelOperations(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  operations: readonly OperationKey[],
  { isAbandoned = false, condition = sql<boolean>`true` }: CancelOptions = {},
): Promise<void> {
  const jobIds = operations.map(({ job_id }) => job_id);
  const locked = await tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('id', 'in', jobIds).orderBy('id'))
    .execute();
  const jobs = new Map(locked.filter(({ stage }) => stage !== Stage.COMPLETED).map((job) => [job.id, job]));
  const ids = operations.filter(({ job_id }) => jobs.has(job_id)).map(({ id }) => id);
  if (ids.length === 0) return;
  const now = deps.clock.now();
  await tx.query
    .updateTable('kiln_operations')
    .set({ cancelled_at: now, abandon_at: isAbandoned ? now : null })
    .where('id', 'in', ids)
    .where('cancelled_at', 'is', null)
    .where(condition)
    .execute();
  await finishUnwantedJobs(deps, tx, [...jobs.values()], isAbandoned ? ABANDONED_ENDING : CANCELLED_ENDING);
}

/** Finishes each job that has no operation left, and wakes the calls that are watching the rest. */
async function finishUnwantedJobs(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  jobs: readonly Job[],
  ending: JobEnding,
): Promise<void> {
  const jobIds = jobs.map(({ id }) => id);
  const rows = await tx.query
    .selectFrom('kiln_operations')
    .select('job_id')
    .distinct()
    .where('job_id', 'in', jobIds)
    .where('cancelled_at', 'is', null)
    .execute();
  const wanted = new Set(rows.map(({ job_id }) => job_id));
  for (const job of jobs) {
    if (wanted.has(job.id)) tx.notify(schedulerTopics.job(job.id));
    else await finishJob(deps, tx, job, ending);
  }
}

type OperationsQuery = SelectQueryBuilder<ExecutionTables, 'kiln_operations' | 'kiln_jobs', object>;

/** The operations are found once, because each search of a build reads its finished operations too. */
async function cancelInSteps(deps: JobStoreDeps, chosen: OperationsQuery, options: CancelOptions): Promise<void> {
  const operations = await chosen.select(['kiln_operations.id', 'job_id']).execute();
  for (const step of splitIntoBatches(operations, { maxCount: MAX_OPERATIONS_PER_STEP })) {
    await deps.db.transaction((tx) => cancelOperations(deps, tx, step, options));
  }
}

export function selectWaiting({ db, pool }: JobStoreDeps, { column, value }: OperationScope): OperationsQuery {
  return selectOperationsWithJobs(db.query)
    .where(column, '=', value)
    .where('pool', '=', pool)
    .where('stage', '!=', Stage.COMPLETED)
    .where('cancelled_at', 'is', null);
}
