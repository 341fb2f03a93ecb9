import { type SelectQueryBuilder, sql } from 'kysely';
import type { SchedulerTx } from './deps.ts';
import { type ExecutionTables, IS_QUEUED, type Job } from './tables.ts';

/*
 * Among jobs of one platform and priority, builds take turns. Each job is given a round when it is queued: the one
 * after its build's last, or the round being served if its build has nothing waiting. A small build thus starts at the
 * front beside a huge one, and taking the next job is still one look at an index.
 */

type QueueKey = Pick<Job, 'pool' | 'platform' | 'priority'>;

export async function getCurrentRound(tx: SchedulerTx, queueKey: QueueKey): Promise<number> {
  return (await selectRound(tx, queueKey).orderBy('round').executeTakeFirst())?.round ?? 0;
}

export async function getNextRound(tx: SchedulerTx, job: QueueKey & Pick<Job, 'build'>): Promise<number> {
  const last = await selectRound(tx, job).where('build', '=', job.build).orderBy('round', 'desc').executeTakeFirst();
  return last ? last.round + 1 : getCurrentRound(tx, job);
}

function selectRound(
  tx: SchedulerTx,
  { pool, platform, priority }: QueueKey,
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
