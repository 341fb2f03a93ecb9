import { sql } from 'kysely';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { CANCELLED_ENDING } from '../ending.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { finishUnwantedJobs, selectOperationsWithJobs } from './operations.ts';

/* Counts and cancels, in bulk, the operations (Execute requests) that still wait for one job or belong to one build. */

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

const MAX_OPERATIONS_PER_STEP = 200;

export async function countWaiting(deps: JobStoreDeps, scope: OperationScope, caller: string): Promise<WaitingCount[]> {
  const rows = await selectWaiting(deps, deps.db, scope)
    .select(({ fn }) => ['kiln_jobs.instance', fn.countAll().as('total'), countOwn(caller).as('own')])
    .groupBy('kiln_jobs.instance')
    .execute();
  return rows.map(({ instance, total, own }) => ({ instance, total: Number(total), own: Number(own) }));
}

/** An aggregate that counts a caller's operations. */
export function countOwn(caller: string) {
  return sql<number>`sum(case when caller = ${caller} then 1 else 0 end)`;
}

/**
 * Cancels some of the scope's operations in one instance, and only those of `caller` if that is given. Returns whether
 * there may be more.
 */
export async function cancelWaiting(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  scope: OperationScope,
  { instance, caller }: { instance: string; caller: string | undefined },
): Promise<boolean> {
  const found = await selectWaiting(deps, tx, scope)
    .select(['kiln_operations.id', 'job_id'])
    .where('kiln_jobs.instance', '=', instance)
    .$if(caller !== undefined, (select) => select.where('caller', '=', caller as string))
    .limit(MAX_OPERATIONS_PER_STEP)
    .execute();
  if (found.length === 0) return false;
  const jobIds = found.map(({ job_id }) => job_id);
  const locked = await tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('id', 'in', jobIds).orderBy('id'))
    .execute();
  // A job may have finished before it was locked, and its operations then keep their result.
  const jobs = locked.filter(({ stage }) => stage !== Stage.COMPLETED);
  const unfinishedIds = new Set(jobs.map(({ id }) => id));
  const ids = found.filter(({ job_id }) => unfinishedIds.has(job_id)).map(({ id }) => id);
  if (ids.length > 0) {
    await tx.query
      .updateTable('kiln_operations')
      .set({ cancelled_at: deps.clock.now(), abandon_at: null })
      .where('id', 'in', ids)
      .where('cancelled_at', 'is', null)
      .execute();
    await finishUnwantedJobs(deps, tx, jobs, CANCELLED_ENDING);
  }
  return found.length === MAX_OPERATIONS_PER_STEP;
}

function selectWaiting(
  { pool }: JobStoreDeps,
  { query }: Pick<JobStoreTx, 'query'>,
  { column, value }: OperationScope,
) {
  return selectOperationsWithJobs(query)
    .where(column, '=', value)
    .where('pool', '=', pool)
    .where('stage', '!=', Stage.COMPLETED)
    .where('cancelled_at', 'is', null);
}
