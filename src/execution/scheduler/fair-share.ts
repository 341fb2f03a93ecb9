import { type SelectQueryBuilder, sql } from 'kysely';
import type { Tx } from './scheduler.ts';
import { type ExecutionTables, IS_QUEUED, type Job } from './tables.ts';

/*
 * Among jobs of one platform and priority, builds take turns. Each job is given a round when it is queued: the one
 * after its build's last, or the round being served if its build has nothing waiting. A small build thus starts at the
 * front beside a huge one, and taking the next job is still one look at an index.
 */

type Line = Pick<Job, 'pool' | 'platform' | 'priority'>;

export async function currentRound(tx: Tx, line: Line): Promise<number> {
  return (await roundsOf(tx, line).orderBy('round').executeTakeFirst())?.round ?? 0;
}

export async function nextRound(tx: Tx, job: Line & Pick<Job, 'build'>): Promise<number> {
  const last = await roundsOf(tx, job).where('build', '=', job.build).orderBy('round', 'desc').executeTakeFirst();
  return last ? last.round + 1 : currentRound(tx, job);
}

function roundsOf(
  tx: Tx,
  { pool, platform, priority }: Line,
): SelectQueryBuilder<ExecutionTables, 'kiln_jobs', { round: number }> {
  return tx.query
    .selectFrom('kiln_jobs')
    .select('round')
    .where(IS_QUEUED)
    .where('pool', '=', pool)
    .where('platform', '=', platform)
    .where('priority', '=', priority)
    .limit(sql.lit(1));
}
