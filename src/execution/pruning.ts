import { setImmediate } from 'node:timers/promises';
import type { Scheduler } from './scheduler.ts';

/** Keeps one transaction to a few milliseconds. */
const JOBS_PER_BATCH = 200;

/** Deletes the finished jobs that are too old or too many, and their operations with them. */
export async function pruneFinished({ db, clock, limits, stopping }: Scheduler): Promise<void> {
  const firstTooMany = await db.query
    .selectFrom('kiln_jobs')
    .select('completed_at')
    .where('completed_at', 'is not', null)
    .orderBy('completed_at', 'desc')
    .limit(1)
    .offset(limits.keptOperations)
    .executeTakeFirst();
  const cutoff = Math.max(clock.now() - limits.operationRetention, firstTooMany?.completed_at ?? 0);
  while (!stopping.aborted) {
    const { numDeletedRows } = await db.transaction(
      ({ query }) => {
        const batch = query
          .selectFrom('kiln_jobs')
          .select('id')
          .where('completed_at', '<=', cutoff)
          .limit(JOBS_PER_BATCH);
        return query.deleteFrom('kiln_jobs').where('id', 'in', batch).executeTakeFirstOrThrow();
      },
      { sync: false },
    );
    if (numDeletedRows < JOBS_PER_BATCH) return;
    await setImmediate();
  }
}
