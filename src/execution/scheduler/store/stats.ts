import { sql } from 'kysely';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { IS_QUEUED } from '../tables.ts';
import { listQueuedPlatforms } from './claims.ts';
import type { JobStoreDeps } from './deps.ts';
import { countQueued } from './queue-length.ts';
import { loadMismatchFinder } from './wait-reasons.ts';

/** The figures of a pool, which is one job queue with its workers. */
export interface PoolStats {
  readonly queued: number;
  readonly executing: number;
  /** The time since the oldest queued job was submitted, or 0 if the queue is empty. */
  readonly queueAgeMs: number;
  readonly workers: number;
  readonly drainedWorkers: number;
  /** The slots of the workers that are not drained. */
  readonly slots: number;
}

export async function readPoolStats({ db, pool, clock }: JobStoreDeps): Promise<PoolStats> {
  const jobs = db.query.selectFrom('kiln_jobs').where('pool', '=', pool);
  const executing = await jobs
    .select(({ fn }) => fn.countAll().as('count'))
    .where('session_id', 'is not', null)
    .where('stage', '=', Stage.EXECUTING)
    .executeTakeFirstOrThrow();
  // Ids sort by age, and the queue's partial index includes them. Appending '' keeps the planner on that index: for a
  // plain min(id) it would scan the primary key, through every finished job.
  const oldestId = jobs.where(IS_QUEUED).select(({ fn }) => fn.min(sql<string>`id || ''`).as('id'));
  const oldest = await db.query
    .selectFrom('kiln_jobs')
    .select('queued_at')
    .where('id', '=', oldestId)
    .executeTakeFirst();
  const sessions = await db.query
    .selectFrom('kiln_sessions')
    .select(({ fn }) => [fn.countAll().as('workers'), fn.sum('drained').as('drained')])
    .select(sql<number>`sum(capacity * (1 - drained))`.as('slots'))
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .executeTakeFirstOrThrow();
  return {
    queued: await countQueued(db, pool),
    executing: Number(executing.count),
    queueAgeMs: oldest ? clock.now() - oldest.queued_at : 0,
    workers: Number(sessions.workers),
    drainedWorkers: Number(sessions.drained ?? 0),
    slots: Number(sessions.slots ?? 0),
  };
}

/** Says, for each platform that has queued jobs and no worker that will take them, why that is. */
export async function describeMismatches({ db, pool }: JobStoreDeps): Promise<string[]> {
  const platforms = await listQueuedPlatforms(db, pool);
  const findMismatch = await loadMismatchFinder(db.query, pool);
  return platforms.flatMap((platform) => findMismatch(platform)?.description ?? []);
}
