import { sql } from 'kysely';
import type { SchedulerDeps, SchedulerTx } from './deps.ts';
import { leaseJob } from './jobs.ts';
import { WorkerPlatform } from './matching.ts';
import { WorkerCapacity } from './sizes.ts';
import { type BotSessionRow, IS_QUEUED, type Job } from './tables.ts';

export interface ClaimRequest {
  readonly session: BotSessionRow;
  readonly count: number;
  /** Jobs that the bot still has from an earlier lease. It could not tell two leases of one job apart. */
  readonly excludedJobIds: ReadonlySet<string>;
  /** The jobs that it has, whose estimates take up its room. */
  readonly leasedJobs?: readonly Job[];
}

/** A worker has a slot free, but estimates have used up its room. */
export interface CapacityShortage {
  /** The next job, if it has room for smaller ones. */
  readonly blockedJobId?: string;
}

export interface ClaimResult {
  readonly jobs: Job[];
  /** True if a fitting job was passed over because another transaction held it, or it waits for another worker. No notification follows that. */
  readonly contended: boolean;
  readonly shortage?: CapacityShortage;
}

/** Leases to a session the first jobs that it fits: by priority, then by their builds' turns, then by age. */
export async function claimJobs(
  deps: SchedulerDeps,
  tx: SchedulerTx,
  { session, count, excludedJobIds, leasedJobs = [] }: ClaimRequest,
): Promise<ClaimResult> {
  const { pool, clock } = deps;
  const worker = new WorkerPlatform(session.properties);
  const capacity = new WorkerCapacity(worker.size, count, leasedJobs);
  if (capacity.isFull) return { jobs: [], contended: false, shortage: {} };
  const platforms = (await listQueuedPlatforms(tx, pool)).filter((platform) => worker.fits(platform));
  const queued = tx.query.selectFrom('kiln_jobs').selectAll().where(IS_QUEUED).where('pool', '=', pool);
  const eligible = excludedJobIds.size > 0 ? queued.where('id', 'not in', [...excludedJobIds]) : queued;
  const preferenceAllows = sql<boolean>`(prefers is null or prefers = ${session.bot_id} or prefers_until <= ${clock.now()})`;
  const platformQueues: Job[][] = [];
  let contended = false;
  for (const platform of platforms) {
    const platformQueue = eligible
      .where('platform', '=', platform)
      .orderBy('priority')
      .orderBy('round')
      .orderBy('id')
      // SQLite plans a statement anew whenever a limit is bound to it.
      .limit(sql.lit(count));
    const unlocked = await tx.lockSkippingLocked(platformQueue.where(preferenceAllows)).execute();
    contended ||= unlocked.length === 0 && (await platformQueue.executeTakeFirst()) !== undefined;
    platformQueues.push(unlocked);
  }
  const jobs: Job[] = [];
  for (const job of mergePlatformQueues(platformQueues).slice(0, count)) {
    // Nothing overtakes a job that does not fit yet, or small jobs could keep a large one waiting for ever.
    if (!capacity.tryReserve(job.platform)) return { jobs, contended, shortage: { blockedJobId: job.id } };
    jobs.push(await leaseJob(deps, tx, job, session));
  }
  return { jobs, contended };
}

/** Each platform's jobs keep their order. Between platforms, whose rounds are unrelated, it goes by priority and age. */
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

/** One step through the index for each distinct platform, however many jobs wait. */
export async function listQueuedPlatforms(tx: Pick<SchedulerTx, 'query'>, pool: string): Promise<string[]> {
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
