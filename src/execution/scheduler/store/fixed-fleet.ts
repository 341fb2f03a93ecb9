import { type ExpressionBuilder, sql } from 'kysely';
import { Code } from '../../../lib/errors.ts';
import { formatDuration } from '../../../lib/units.ts';
import { encodeEnding } from '../ending.ts';
import { findPlatformMismatch, isRunPlatform, shrinkPlatform, WorkerPlatform } from '../matching.ts';
import { decodeSize, ONE_SLOT } from '../sizes.ts';
import { type BotSessionRow, type ExecutionTables, IS_QUEUED } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import { listQueuedPlatforms } from './claims.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { getNextRound } from './fair-share.ts';
import { finishJob } from './jobs.ts';

/*
 * In a fixed fleet, no other kind of worker is expected to join, so a job that fits none would wait in vain. If only its
 * CPU estimate is too large, the estimate is lowered to a whole worker. Otherwise the job fails, if build tools wait for
 * it: they show their users nothing but a final status. Both change the queue, so claiming a job costs no more.
 */

const MAX_JOBS_PER_STEP = 200;

interface Fleet {
  /** The workers that can take a job now. */
  readonly connected: readonly WorkerPlatform[];
  /** Those workers, and the ones that left within the last session timeout and so may be restarting. */
  readonly expected: readonly WorkerPlatform[];
  /** A job that only a drained worker fits runs on one with fewer CPUs, but waits for the drained worker's memory. */
  readonly drained: readonly WorkerPlatform[];
}

/** A platform that has queued actions, and that no connected worker fits. */
export interface UnfitPlatform {
  readonly platform: string;
  readonly canShrink: boolean;
}

/** Returns the platform to queue a new job under, which has a lower estimate if no worker is large enough. */
export async function fitToFleet(deps: JobStoreDeps, tx: JobStoreTx, platform: string): Promise<string> {
  if (!deps.fixedFleet || (decodeSize(platform) ?? ONE_SLOT).cpus <= ONE_SLOT.cpus) return platform;
  return shrinkToFleet(platform, await loadFleet(tx, deps.pool)) ?? platform;
}

/** The list is empty while no worker is connected, since the fleet has then yet to start. */
export async function listUnfitPlatforms({ db, pool }: JobStoreDeps): Promise<UnfitPlatform[]> {
  const platforms = (await listQueuedPlatforms(db, pool)).filter((platform) => !isRunPlatform(platform));
  if (platforms.length === 0) return [];
  const fleet = await loadFleet(db, pool);
  const { connected } = fleet;
  if (connected.length === 0) return [];
  return platforms
    .filter((platform) => !connected.some((worker) => worker.fits(platform)))
    .map((platform) => ({ platform, canShrink: shrinkToFleet(platform, fleet) !== undefined }));
}

/** Lowers the estimate of some queued jobs, whose larger worker has left or never came. Returns whether any changed. */
export async function shrinkJobs({ pool }: JobStoreDeps, tx: JobStoreTx, platform: string): Promise<boolean> {
  const smaller = shrinkToFleet(platform, await loadFleet(tx, pool));
  if (!smaller) return false;
  const queued = selectQueued(tx, pool, platform).select(['id', 'priority', 'build']);
  const jobs = await tx.lockSkippingLocked(queued.orderBy('priority').orderBy('round').orderBy('id')).execute();
  if (jobs.length === 0) return false;
  for (const { id, priority, build } of jobs) {
    // Rounds are counted separately for each platform.
    const round = await getNextRound(tx, { pool, platform: smaller, priority, build });
    await tx.query.updateTable('kiln_jobs').set({ platform: smaller, round }).where('id', '=', id).execute();
  }
  // An empty payload wakes every idle worker.
  tx.notify(schedulerTopics.queue(pool), '');
  return true;
}

/**
 * Fails some of the queued jobs for which only build tools wait. It fails none, and returns `workerExpected`, if a worker
 * that fits has joined, is drained, or may be restarting.
 */
export async function failUnfitJobs(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  platform: string,
): Promise<'failedSome' | 'noneToFail' | 'workerExpected'> {
  const { pool, limits } = deps;
  const { expected, drained } = await loadFleet(tx, pool);
  const mismatch = findPlatformMismatch(platform, [...expected, ...drained]);
  if (!mismatch?.remedy) return 'workerExpected';
  const message =
    `${mismatch.description}: ${mismatch.remedy}. No such worker joined in ${formatDuration(limits.noWorkerTimeout)} ` +
    '(raise it with --limit no-worker-timeout=DURATION)';
  const ending = encodeEnding({ status: { code: Code.FAILED_PRECONDITION, message } });
  const failing = selectQueued(tx, pool, platform).selectAll().where(hasOnlyBuildTools);
  const jobs = await tx.lockSkippingLocked(failing).execute();
  for (const job of jobs) await finishJob(deps, tx, job, ending);
  return jobs.length > 0 ? 'failedSome' : 'noneToFail';
}

/** Too little memory kills an action, so a job's memory is cut only if the drained workers lack it too. */
function shrinkToFleet(platform: string, { expected, drained }: Fleet): string | undefined {
  const smaller = shrinkPlatform(platform, expected);
  const getMemory = (encoded: string): number => (decodeSize(encoded) ?? ONE_SLOT).memoryBytes;
  const losesMemory = smaller !== undefined && getMemory(smaller) < getMemory(platform);
  return losesMemory ? shrinkPlatform(platform, [...expected, ...drained]) : smaller;
}

function selectQueued({ query }: JobStoreTx, pool: string, platform: string) {
  return query
    .selectFrom('kiln_jobs')
    .where(IS_QUEUED)
    .where('pool', '=', pool)
    .where('platform', '=', platform)
    .limit(sql.lit(MAX_JOBS_PER_STEP));
}

function hasOnlyBuildTools({ and, exists, not, selectFrom }: ExpressionBuilder<ExecutionTables, 'kiln_jobs'>) {
  const operations = selectFrom('kiln_operations')
    .select('job_id')
    .whereRef('job_id', '=', 'kiln_jobs.id')
    .where('cancelled_at', 'is', null);
  // A build tool's operation has a watcher: see abandonment.ts.
  return and([exists(operations), not(exists(operations.where('watcher', 'is', null)))]);
}

async function loadFleet({ query }: Pick<JobStoreTx, 'query'>, pool: string): Promise<Fleet> {
  // A closed session's row is kept for one session timeout.
  const sessions = await query
    .selectFrom('kiln_sessions')
    .select(['bot_id', 'properties', 'closed_reason', 'drained'])
    .where('pool', '=', pool)
    .execute();
  const open = sessions.filter(({ closed_reason }) => closed_reason === null);
  const openIds = new Set(open.map(({ bot_id }) => bot_id));
  const current = [...open, ...sessions.filter(({ bot_id }) => !openIds.has(bot_id))];
  return {
    connected: toWorkers(open.filter(({ drained }) => !drained)),
    expected: toWorkers(current.filter(({ drained }) => !drained)),
    drained: toWorkers(current.filter(({ drained }) => drained)),
  };
}

/** Returns the distinct platforms of some sessions, without those of CI runners. */
function toWorkers(sessions: readonly Pick<BotSessionRow, 'properties'>[]): WorkerPlatform[] {
  return [...new Set(sessions.map(({ properties }) => properties))]
    .map((properties) => new WorkerPlatform(properties))
    .filter(({ isRunner }) => !isRunner);
}
