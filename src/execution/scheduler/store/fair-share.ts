import { type SelectQueryBuilder, sql } from 'kysely';
import { prepareQuery } from '../../../lib/db/prepared-query.ts';
import { type ExecutionTables, IS_QUEUED, type Job } from '../tables.ts';
import type { JobStoreTx } from './deps.ts';

/*
 * Round-robin scheduling between builds, among the jobs of one platform and priority.
 *
 * Each job gets a round number when it is queued, and jobs are leased in order of round. A job's round is one more than
 * that of its build's last queued job, or the current round if its build has nothing queued. A small build therefore
 * starts at the front of the queue even while a huge one is waiting, and finding the next job is one index lookup.
 */

/** A pool is a set of jobs and the workers that may take them. Several pools may share the table. */
type QueueKey = Pick<Job, 'pool' | 'platform' | 'priority'>;

const selectFirstRound = prepareQuery((tx: JobStoreTx, key: QueueKey) => selectRound(tx, key).orderBy('round'));
const selectLastRound = prepareQuery((tx: JobStoreTx, { build, ...key }: QueueKey & Pick<Job, 'build'>) =>
  selectRound(tx, key).where('build', '=', build).orderBy('round', 'desc'),
);

/** Returns the round at the front of the queue, or 0 if the queue is empty. */
export async function getCurrentRound(tx: JobStoreTx, { pool, platform, priority }: QueueKey): Promise<number> {
  const [first] = await selectFirstRound(tx, { pool, platform, priority });
  return first?.round ?? 0;
}

/** Returns the round for a build's newly queued job. */
export async function getNextRound(tx: JobStoreTx, job: QueueKey & Pick<Job, 'build'>): Promise<number> {
  const [last] = await selectLastRound(tx, job);
  return last ? last.round + 1 : getCurrentRound(tx, job);
}

function selectRound(
  tx: JobStoreTx,
  { pool, platform, priority }: QueueKey,
): SelectQueryBuilder<ExecutionTables, 'kiln_jobs', { round: number }> {
  return (
    tx.query
      .selectFrom('kiln_jobs')
      .select('round')
      .where(IS_QUEUED)
      .where('pool', '=', pool)
      .where('platform', '=', platform)
      .where('priority', '=', priority)
      // The limit is a literal because SQLite replans a statement whenever a bound limit is set.
      .limit(sql.lit(1))
  );
}
