import { setImmediate } from 'node:timers/promises';
import type { SchedulerDeps } from './deps.ts';

/** Jobs are deleted in small batches, so that no transaction holds up the server for long. */
const JOBS_PER_BATCH = 200;

/**
 * Deletes finished jobs and the operations that waited for them, oldest first, until the rest are within the limits
 * `operation-retention` (their age), `kept-operations` (their number) and `kept-results` (the size of their responses).
 */
export async function pruneFinishedJobs({ db, pool, clock, limits, stopping }: SchedulerDeps): Promise<void> {
  const finished = db.query.selectFrom('kiln_jobs').where('pool', '=', pool).where('completed_at', 'is not', null);
  const totals = await finished
    .select(({ fn }) => [fn.countAll().as('count'), fn.sum('response_bytes').as('bytes')])
    .executeTakeFirstOrThrow();
  let count = Number(totals.count);
  let bytes = Number(totals.bytes);
  const cutoff = clock.now() - limits.operationRetention;
  const oldest = finished
    .select(['id', 'completed_at', 'response_bytes'])
    .orderBy('completed_at')
    .limit(JOBS_PER_BATCH);
  while (!stopping.aborted) {
    const ids: string[] = [];
    for (const { id, completed_at, response_bytes } of await oldest.execute()) {
      if (Number(completed_at) > cutoff && count <= limits.keptOperations && bytes <= limits.keptResults) break;
      ids.push(id);
      count--;
      bytes -= response_bytes;
    }
    if (ids.length === 0) return;
    // The foreign key deletes the operations too. The commit need not wait for the disk, since it can be repeated.
    await db.transaction(({ query }) => query.deleteFrom('kiln_jobs').where('id', 'in', ids).execute(), {
      sync: false,
    });
    // Let the server handle other calls between batches.
    await setImmediate();
  }
}
