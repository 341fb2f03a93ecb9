import { type RawBuilder, sql } from 'kysely';
import { type PreparedQuery, prepareQuery } from '../../../lib/db/prepared-query.ts';
import { WorkerPlatform } from '../matching.ts';
import { isTightFit, mayWaitForMemory, WorkerCapacity } from '../sizes.ts';
import { type BotSessionRow, type ExecutionTables, IS_QUEUED, type Job } from '../tables.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { leaseJob } from './jobs.ts';
import { findJobsForLargerWorkers } from './larger-workers.ts';
import { findWarmerJob, mayBeReserved, type Reservations, type WarmJobSearch } from './warm-jobs.ts';

/** A bot's request for work. A bot is a worker, as the Remote Workers API calls it. */
export interface ClaimRequest {
  readonly session: BotSessionRow;
  /** The maximum number of jobs to lease, which is the bot's number of free slots. */
  readonly count: number;
  /**
   * Jobs for which the bot still lists a lease. A lease's id is its job's, so the bot could not tell two of them apart.
   */
  readonly excludedJobIds: ReadonlySet<string>;
  readonly reservations: Reservations;
  /** The jobs that the bot already holds. Their resource estimates count against its capacity. */
  readonly leasedJobs?: readonly Job[];
}

/** Reports that a worker has a free slot, but too little CPU or memory left according to its jobs' estimates. */
export interface CapacityShortage {
  /** The next job in the queue, which does not fit yet. It is unset if the worker is full or drained. */
  readonly blockedJobId?: string;
  /** Whether that job waits only for its learned memory. Nothing announces the end of that wait. */
  readonly isTimed?: boolean;
}

export interface ClaimResult {
  readonly jobs: Job[];
  /**
   * True if a matching job was skipped because another transaction had locked it, or because it is reserved for a
   * preferred worker. No notification is sent when such a job becomes available, so the caller must poll again.
   */
  readonly contended: boolean;
  readonly shortage?: CapacityShortage;
  /** The platforms of the jobs that the worker left to larger ones. */
  readonly leftPlatforms?: readonly string[];
}

/** A worker leaves at most about this many jobs to larger ones, so that they cannot hide the rest of the queue. */
const MAX_LEFT_JOBS = 16;

/**
 * Leases the first queued jobs that match a session's worker, in order of priority, round and age. Rounds make builds
 * take turns: see fair-share.ts. larger-workers.ts and warm-jobs.ts make bounded exceptions to that order.
 */
export async function claimJobs(deps: JobStoreDeps, tx: JobStoreTx, request: ClaimRequest): Promise<ClaimResult> {
  const { session, count, excludedJobIds, reservations, leasedJobs = [] } = request;
  const worker = new WorkerPlatform(session.properties);
  const capacity = new WorkerCapacity(worker.size, count, leasedJobs);
  if (session.drained || capacity.isFull) return { jobs: [], contended: false, shortage: {} };
  const { nextJobs, ...skipped } = await lockNextJobs(deps, tx, request, worker);
  const lastJobs = new Map(nextJobs.map((job) => [job.platform, job]));
  const mayTake: WarmJobSearch['mayTake'] = (job) =>
    !excludedJobIds.has(job.id) &&
    !reservations.jobIds.includes(job.id) &&
    !isTightFit(job.learned_memory, worker.size) &&
    capacity.hasRoomFor(job);
  const jobs: Job[] = [];
  for (const next of nextJobs) {
    if (capacity.isFull) return { jobs, ...skipped, shortage: {} };
    // Stop at a job that does not fit yet. If smaller jobs could overtake it, they could starve it.
    const isTimed = next.learned_cpus !== null;
    if (!capacity.hasRoomFor(next) && (!isTimed || mayWaitForMemory(next, deps.clock.now()))) {
      return { jobs, ...skipped, shortage: { blockedJobId: next.id, isTimed } };
    }
    const search = { worker: session.bot_id, after: lastJobs.get(next.platform) as Job, mayTake };
    // With fewer jobs than free slots, the queue has no others to choose from.
    const job = (nextJobs.length === count && (await findWarmerJob(deps, tx, next, search))) || next;
    capacity.reserve(job);
    jobs.push(await leaseJob(deps, tx, job, session));
  }
  return { jobs, ...skipped };
}

/** Loads and locks the jobs whose turn it is on a worker, one for each of its free slots. */
async function lockNextJobs(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  { session, count, excludedJobIds, reservations }: ClaimRequest,
  worker: WorkerPlatform,
): Promise<{ nextJobs: Job[] } & Pick<ClaimResult, 'contended' | 'leftPlatforms'>> {
  const { pool, clock } = deps;
  const platforms = (await selectPlatforms(tx, { pool })).filter(({ platform }) => worker.fits(platform));
  const left: Job[] = [];
  for (;;) {
    const skipped = [...reservations.jobIds, ...left.map(({ id }) => id)].join(' ');
    const platformQueues: Job[][] = [];
    let contended = false;
    for (const { platform } of platforms) {
      const params = { pool, platform, botId: session.bot_id, skipped, now: clock.now() };
      const eligible = (await getHeadQuery(count)(tx, params)).filter(
        (job) => !excludedJobIds.has(job.id) && !mayBeReserved(deps, job, session.bot_id, reservations),
      );
      // The platform has a queued job. Unless this worker left it to a larger one, finding none means that the job is
      // locked, reserved for another bot, or excluded.
      contended ||= eligible.length === 0 && !left.some((job) => job.platform === platform);
      platformQueues.push(eligible);
    }
    const nextJobs = takeFirstJobs(platformQueues, count);
    const tooLarge = left.length < MAX_LEFT_JOBS ? await findJobsForLargerWorkers(deps, tx, worker, nextJobs) : [];
    if (tooLarge.length === 0) return { nextJobs, contended, leftPlatforms: left.map(({ platform }) => platform) };
    left.push(...tooLarge);
  }
}

/**
 * Removes and returns the first `count` jobs of the platforms' queues. Each platform's jobs keep their order. Fair-share
 * rounds are not comparable between platforms, so the choice between them goes by priority and age alone.
 */
function takeFirstJobs(platformQueues: Job[][], count: number): Job[] {
  const isBefore = (a: Job, b: Job): boolean => (a.priority === b.priority ? a.id < b.id : a.priority < b.priority);
  const taken: Job[] = [];
  while (taken.length < count) {
    let first: Job[] = [];
    for (const queue of platformQueues) if (queue[0] && (!first[0] || isBefore(queue[0], first[0]))) first = queue;
    const next = first.shift();
    if (!next) break;
    taken.push(next);
  }
  return taken;
}

/** Names a platform's queue, and the bot that wants jobs from it. */
interface HeadParams extends Pick<Job, 'pool' | 'platform'> {
  readonly botId: string;
  /** The ids of the jobs to leave out, separated by spaces. */
  readonly skipped: string;
  readonly now: number;
}

/** There is a query for each number of jobs, because SQLite replans a statement whenever a bound limit is set. */
const headQueries: PreparedQuery<ExecutionTables, HeadParams, Job>[] = [];

/** Returns the query that loads and locks the first `count` jobs that a bot may take from a platform's queue. */
function getHeadQuery(count: number): PreparedQuery<ExecutionTables, HeadParams, Job> {
  headQueries[count] ??= prepareQuery((tx: JobStoreTx, { pool, platform, botId, skipped, now }: HeadParams) =>
    tx.lockSkippingLocked(
      tx.query
        .selectFrom('kiln_jobs')
        .selectAll()
        .where(IS_QUEUED)
        .where('pool', '=', pool)
        .where('platform', '=', platform)
        // A job may be reserved for one bot, named in `prefers`, until the time `prefers_until`.
        .where(sql<boolean>`(prefers is null or prefers = ${botId} or prefers_until <= ${now})`)
        .where(sql<boolean>`${skipped} not like '%' || id || '%'`)
        .orderBy('priority')
        .orderBy('round')
        .orderBy('id')
        .limit(sql.lit(count)),
    ),
  );
  return headQueries[count];
}

const selectPlatforms = prepareQuery((tx: JobStoreTx, { pool }: Pick<Job, 'pool'>) => ({
  compile: () => buildPlatformsQuery(pool).compile(tx.query),
}));

/** Lists the distinct platforms of queued jobs. */
export async function listQueuedPlatforms(tx: Pick<JobStoreTx, 'query'>, pool: string): Promise<string[]> {
  const { rows } = await buildPlatformsQuery(pool).execute(tx.query);
  return rows.map(({ platform }) => platform);
}

/** The query is a loose index scan: it makes one seek for each platform, and not for each job. */
function buildPlatformsQuery(pool: string): RawBuilder<Pick<Job, 'platform'>> {
  const queued = sql`${IS_QUEUED} and pool = ${pool}`;
  return sql`
    with recursive steps(platform) as (
      select min(platform) from kiln_jobs where ${queued}
      union all
      select (select min(platform) from kiln_jobs where ${queued} and platform > steps.platform)
      from steps where platform is not null
    )
    select platform from steps where platform is not null`;
}
