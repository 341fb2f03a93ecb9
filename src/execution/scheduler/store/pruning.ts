import { setImmediate } from 'node:timers/promises';
import { splitIntoBatches } from '../../../lib/async/batches.ts';
import type { JobStoreDeps } from './deps.ts';

/** Jobs are deleted in small batches, so that no transaction holds up the queue for long. */
const JOBS_PER_BATCH = 200;
/** One call deletes at most this many jobs, so that a stopping server does not wait long for it. */
const JOBS_PER_CALL = 5000;

/**
 * Deletes finished jobs and the operations that waited for them, oldest first, until the rest are within the limits
 * `operation-retention` (their age), `kept-operations` (their number) and `kept-results` (the size of their responses).
 * Returns whether there may be more to delete.
 */
export async function pruneFinishedJobs({ db, pool, clock, limits }: JobStoreDeps): Promise<boolean> {
  const finished = db.query.selectFrom('kiln_jobs').where('pool', '=', pool).where('completed_at', 'is not', null);
  // The oldest jobs are read before the totals. Otherwise the jobs that another replica deletes in between would count
  // as excess, and newer ones would go in their place.
  const oldest = await finished
    .select(['id', 'completed_at', 'response_bytes'])
    .orderBy('completed_at')
    .limit(JOBS_PER_CALL)
    .execute();
  const totals = await finished
    .select(({ fn }) => [fn.countAll().as('count'), fn.sum('response_bytes').as('bytes')])
    .executeTakeFirstOrThrow();
  let count = Number(totals.count);
  let bytes = Number(totals.bytes);
  const cutoff = clock.now() - limits.operationRetention;
  const excess: string[] = [];
  for (const { id, completed_at, response_bytes } of oldest) {
    if (Number(completed_at) > cutoff && count <= limits.keptOperations && bytes <= limits.keptResults) break;
    excess.push(id);
    count--;
    bytes -= response_bytes;
  }
  for (const ids of splitIntoBatches(excess, { maxCount: JOBS_PER_BATCH })) {
    // The foreign key deletes the operations too. The commit need not wait for the disk, since it can be repeated.
    await db.transaction(({ query }) => query.deleteFrom('kiln_jobs').where('id', 'in', ids).execute(), {
      sync: false,
    });
    // Other calls get a turn between batches.
    await setImmediate();
  }
  return excess.length === JOBS_PER_CALL;
}
