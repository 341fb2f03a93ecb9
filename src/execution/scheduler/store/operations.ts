import type { Kysely, SelectQueryBuilder } from 'kysely';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { ABANDONED_ENDING, CANCELLED_ENDING } from '../ending.ts';
import { isRunPlatform } from '../matching.ts';
import { isAbandoned, JOB_STATE_COLUMNS, type OperationRecord } from '../operation-record.ts';
import type { ExecutionTables } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import { createBusyRunnersFinder, type QueuedRun } from './busy-runners.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { loadMismatchFinder } from './wait-reasons.ts';
import { listWorkers } from './workers.ts';

export type OperationKey = Pick<OperationRecord, 'id' | 'job_id'>;

export function selectOperationsWithJobs(
  query: Kysely<ExecutionTables>,
): SelectQueryBuilder<ExecutionTables, 'kiln_operations' | 'kiln_jobs', object> {
  return query.selectFrom('kiln_operations').innerJoin('kiln_jobs', 'kiln_jobs.id', 'kiln_operations.job_id');
}

/** Loads operations in the order of `ids`, leaving out any that do not exist. */
export async function loadOperations(deps: JobStoreDeps, ids: readonly string[]): Promise<OperationRecord[]> {
  if (ids.length === 0) return [];
  const { query } = deps.db;
  const rows: (OperationRecord & QueuedRun)[] = await selectOperationsWithJobs(query)
    .selectAll('kiln_operations')
    .select([...JOB_STATE_COLUMNS, 'prefers', 'prefers_until'])
    .where('kiln_operations.id', 'in', ids)
    .execute();
  for (const row of rows.filter(({ cancelled_at }) => cancelled_at !== null)) {
    const { response } = isAbandoned(row) ? ABANDONED_ENDING : CANCELLED_ENDING;
    Object.assign(row, { stage: Stage.COMPLETED, response });
  }
  const queued = rows.filter(({ stage }) => stage === Stage.QUEUED);
  if (queued.length > 0) {
    const findMismatch = await loadMismatchFinder(query, deps.pool);
    for (const row of queued) row.mismatch = findMismatch(row.platform);
  }
  const runs = queued.filter(({ mismatch, platform }) => !mismatch && isRunPlatform(platform));
  if (runs.length > 0) {
    const findBusyRunners = createBusyRunnersFinder(await listWorkers(deps), deps.clock.now());
    for (const row of runs) {
      const description = findBusyRunners(row);
      row.mismatch = description ? { properties: [], description } : undefined;
    }
  }
  const byId = new Map(rows.map((row) => [row.id, row]));
  return ids.flatMap((id) => byId.get(id) ?? []);
}

/** Deletes an operation. As the Operations API specifies, this does not cancel its job. */
export async function deleteOperation(_: JobStoreDeps, tx: JobStoreTx, { id, job_id }: OperationKey): Promise<void> {
  await tx.query.deleteFrom('kiln_operations').where('id', '=', id).execute();
  tx.notify(schedulerTopics.job(job_id));
}
