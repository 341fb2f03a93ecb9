import { sql } from 'kysely';
import { WorkerPlatform } from '../matching.ts';
import { WorkerCapacity } from '../sizes.ts';
import { type BotSessionRow, IS_QUEUED, type Job } from '../tables.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { leaseJob } from './jobs.ts';

/** A bot's request for work. A bot is a worker, as the Remote Workers API calls it. */
export interface ClaimRequest {
  readonly session: BotSessionRow;
  /** The maximum number of jobs to lease, which is the bot's number of free slots. */
  readonly count: number;
  /**
   * Jobs for which the bot still lists a lease. A lease's id is its job's, so the bot could not tell two of them apart.
   */
  readonly excludedJobIds: ReadonlySet<string>;
  /** The jobs that the bot already holds. Their resource estimates count against its capacity. */
  readonly leasedJobs?: readonly Job[];
}

/** Reports that a worker has a free slot, but too little CPU or memory left according to its jobs' estimates. */
export interface CapacityShortage {
  /** The next job in the queue, which does not fit yet. It is unset if the worker has no capacity for any job. */
  readonly blockedJobId?: string;
}

export interface ClaimResult {
  readonly jobs: Job[];
  /**
   * True if a matching job was skipped because another transaction had locked it, or because it is reserved for a
   * preferred worker. No notification is sent when such a job becomes available, so the caller must poll again.
   */
  readonly contended: boolean;
  readonly shortage?: CapacityShortage;
}

/**
 * Leases the first queued jobs that match a session's worker, in order of priority, round and age. Rounds make builds
 * take turns: see fair-share.ts.
 */
export async function claimJobs(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  { session, count, excludedJobIds, leasedJobs = [] }: ClaimRequest,
): Promise<ClaimResult> {
  const { pool, clock } = deps;
  const worker = new WorkerPlatform(session.properties);
  const capacity = new WorkerCapacity(worker.size, count, leasedJobs);
  if (capacity.isFull) return { jobs: [], contended: false, shortage: {} };
  const platforms = (await listQueuedPlatforms(tx, pool)).filter((platform) => worker.fits(platform));
  const queued = tx.query.selectFrom('kiln_jobs').selectAll().where(IS_QUEUED).where('pool', '=', pool);
  const eligible = excludedJobIds.size > 0 ? queued.where('id', 'not in', [...excludedJobIds]) : queued;
  const now = clock.now();
  // A job may be reserved for one bot, named in `prefers`, until the time `prefers_until`.
  const preferenceAllows = sql<boolean>`(prefers is null or prefers = ${session.bot_id} or prefers_until <= ${now})`;
  const platformQueues: Job[][] = [];
  let contended = false;
  for (const platform of platforms) {
    const platformQueue = eligible
      .where('platform', '=', platform)
      .orderBy('priority')
      .orderBy('round')
      .orderBy('id')
      // The limit is a literal because SQLite replans a statement whenever a bound limit is set.
      .limit(sql.lit(count));
    const unlocked = await tx.lockSkippingLocked(platformQueue.where(preferenceAllows)).execute();
    // If the same query finds a job without those two restrictions, that job is locked or reserved for another bot.
    contended ||= unlocked.length === 0 && (await platformQueue.executeTakeFirst()) !== undefined;
    platformQueues.push(unlocked);
  }
  const jobs: Job[] = [];
  for (const job of mergePlatformQueues(platformQueues).slice(0, count)) {
    // Stop at a job that does not fit yet. If smaller jobs could overtake it, they could starve it.
    if (!capacity.tryReserve(job.platform)) return { jobs, contended, shortage: { blockedJobId: job.id } };
    jobs.push(await leaseJob(deps, tx, job, session));
  }
  return { jobs, contended };
}

/**
 * Merges the platforms' queues into one list, emptying them. Each platform's jobs keep their order. Fair-share rounds
 * are not comparable between platforms, so the merge goes by priority and age alone.
 */
function mergePlatformQueues(platformQueues: Job[][]): Job[] {
  const merged: Job[] = [];
  for (;;) {
    const [next] = platformQueues
      .flatMap((platformQueue) => platformQueue[0] ?? [])
      .sort((a, b) => a.priority - b.priority || (a.id < b.id ? -1 : 1));
    if (!next) return merged;
    platformQueues.find(([head]) => head === next)?.shift();
    merged.push(next);
  }
}

/** Lists the distinct platforms of queued jobs. The query is a loose index scan: one seek per platform, not per job. */
export async function listQueuedPlatforms(tx: Pick<JobStoreTx, 'query'>, pool: string): Promise<string[]> {
  const queued = sql`${IS_QUEUED} and pool = ${pool}`;
  const { rows } = await sql<{ platform: string }>`
    with recursive steps(platform) as (
      select min(platform) from kiln_jobs where ${queued}
      union all
      select (select min(platform) from kiln_jobs where ${queued} and platform > steps.platform)
      from steps where platform is not null
    )
    select platform from steps where platform is not null`.execute(tx.query);
  return rows.map(({ platform }) => platform);
}
