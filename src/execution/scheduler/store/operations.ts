import type { Kysely, SelectQueryBuilder } from 'kysely';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { ABANDONED_ENDING, CANCELLED_ENDING, type JobEnding } from '../ending.ts';
import { isAbandoned, JOB_STATE_COLUMNS, type OperationRecord } from '../operation-record.ts';
import type { ExecutionTables, Job } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { finishJob, lockJob } from './jobs.ts';
import { loadMismatchFinder } from './wait-reasons.ts';

type OperationKey = Pick<OperationRecord, 'id' | 'job_id'>;

export function selectOperationsWithJobs(
  query: Kysely<ExecutionTables>,
): SelectQueryBuilder<ExecutionTables, 'kiln_operations' | 'kiln_jobs', object> {
  return query.selectFrom('kiln_operations').innerJoin('kiln_jobs', 'kiln_jobs.id', 'kiln_operations.job_id');
}

/** Loads operations in the order of `ids`, leaving out any that do not exist. */
export async function loadOperations(
  { db: { query }, pool }: JobStoreDeps,
  ids: readonly string[],
): Promise<OperationRecord[]> {
  if (ids.length === 0) return [];
  const rows: OperationRecord[] = await selectOperationsWithJobs(query)
    .selectAll('kiln_operations')
    .select(JOB_STATE_COLUMNS)
    .where('kiln_operations.id', 'in', ids)
    .execute();
  for (const row of rows.filter(({ cancelled_at }) => cancelled_at !== null)) {
    const { response } = isAbandoned(row) ? ABANDONED_ENDING : CANCELLED_ENDING;
    Object.assign(row, { stage: Stage.COMPLETED, response });
  }
  const queued = rows.filter(({ stage }) => stage === Stage.QUEUED);
  if (queued.length > 0) {
    const findMismatch = await loadMismatchFinder(query, pool);
    for (const row of queued) row.mismatch = findMismatch(row.platform);
  }
  const byId = new Map(rows.map((row) => [row.id, row]));
  return ids.flatMap((id) => byId.get(id) ?? []);
}

/**
 * Cancels an operation. Identical requests share one job, which runs the action, so the job is cancelled only if no
 * other operation is waiting for it.
 */
export async function cancelOperation(deps: JobStoreDeps, tx: JobStoreTx, { id, job_id }: OperationKey): Promise<void> {
  const job = await lockJob(tx, job_id);
  if (!job || job.stage === Stage.COMPLETED) return;
  await tx.query
    .updateTable('kiln_operations')
    .set({ cancelled_at: deps.clock.now(), abandon_at: null })
    .where('id', '=', id)
    .where('cancelled_at', 'is', null)
    .execute();
  await finishUnwantedJobs(deps, tx, [job], CANCELLED_ENDING);
}

/**
 * Call this after cancelling operations of these unfinished jobs, which must be locked. It finishes each job that has no
 * other operation, and wakes the calls that are watching the rest.
 */
export async function finishUnwantedJobs(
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

/** Deletes an operation. As the Operations API specifies, this does not cancel its job. */
export async function deleteOperation(_: JobStoreDeps, tx: JobStoreTx, { id, job_id }: OperationKey): Promise<void> {
  await tx.query.deleteFrom('kiln_operations').where('id', '=', id).execute();
  tx.notify(schedulerTopics.job(job_id));
}
