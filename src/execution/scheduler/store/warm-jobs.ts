import { sql } from 'kysely';
import { prepareQuery } from '../../../lib/db/prepared-query.ts';
import type { LearnedColumns } from '../sizes.ts';
import { IS_QUEUED, type Job } from '../tables.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/*
 * Under a long queue, a worker may pass over a job for which another worker is warmer (see ../affinity.ts), and take a
 * later job of the same platform and priority in its place. It always takes one or the other, so no slot stays idle.
 */

const LOOKAHEAD = 16;

/** A job that is older than this is taken to have been announced, in case its notification was lost. */
const MAX_ANNOUNCEMENT_DELAY_MS = 200;

/** What the serving thread had decided when it sent a worker's poll: see ../idle-bots.ts. */
export interface Reservations {
  /** The jobs that other workers are about to take, because they are warmer for them. */
  readonly jobIds: readonly string[];
  /** The newest job that the serving thread had heard of. Ids sort by age. */
  readonly lastAnnouncedId: string;
}

/**
 * Whether a job suits another worker better, and is too new for the poll to say if it is reserved. Such a job is left
 * to the worker that its notification wakes.
 */
export function mayBeReserved(
  { clock, warmWorkers }: JobStoreDeps,
  { id, queued_at, affinity }: Job,
  worker: string,
  { lastAnnouncedId }: Reservations,
): boolean {
  const isUnannounced = id > lastAnnouncedId && clock.now() - queued_at < MAX_ANNOUNCEMENT_DELAY_MS;
  return isUnannounced && warmWorkers.measureLoss(affinity, worker) > 0;
}

export interface WarmJobSearch {
  readonly worker: string;
  /** The last job of the platform that the worker is about to take anyway. The search starts after it. */
  readonly after: Pick<Job, 'priority' | 'round' | 'id'>;
  readonly mayTake: (job: Pick<Job, 'id' | 'platform'> & LearnedColumns) => boolean;
}

const selectFollowing = prepareQuery(
  (
    tx: JobStoreTx,
    { pool, platform, priority, round, id }: Pick<Job, 'pool' | 'platform' | 'priority' | 'round' | 'id'>,
  ) =>
    tx.query
      .selectFrom('kiln_jobs')
      .select(['id', 'platform', 'affinity', 'learned_cpus', 'learned_memory'])
      .where(IS_QUEUED)
      .where('pool', '=', pool)
      .where('platform', '=', platform)
      .where('priority', '=', priority)
      .where(sql<boolean>`(round, id) > (${round}, ${id})`)
      .orderBy('round')
      .orderBy('id')
      .limit(sql.lit(LOOKAHEAD)),
);

const lockQueuedJob = prepareQuery((tx: JobStoreTx, { id }: Pick<Job, 'id'>) =>
  tx.lockSkippingLocked(tx.query.selectFrom('kiln_jobs').selectAll().where('id', '=', id).where(IS_QUEUED)),
);

/** Returns a locked job that the worker should take instead of `next`, if there is one. */
export async function findWarmerJob(
  { pool, clock, warmWorkers, passedJobs }: JobStoreDeps,
  tx: JobStoreTx,
  next: Job,
  { worker, after: { priority, round, id }, mayTake }: WarmJobSearch,
): Promise<Job | undefined> {
  // If the priorities differ, the worker is about to take every job that has the priority of `next`.
  if (priority !== next.priority) return undefined;
  let leastLoss = warmWorkers.measureLoss(next.affinity, worker);
  if (leastLoss === 0 || !passedJobs.mayPass(next.id, clock.now())) return undefined;
  let bestId: string | undefined;
  for (const job of await selectFollowing(tx, { pool, platform: next.platform, priority, round, id })) {
    const loss = warmWorkers.measureLoss(job.affinity, worker);
    if (loss >= leastLoss || !mayTake(job)) continue;
    leastLoss = loss;
    bestId = job.id;
    if (loss === 0) break;
  }
  const [best] = bestId === undefined ? [] : await lockQueuedJob(tx, { id: bestId });
  if (best) tx.afterCommit(() => passedJobs.record(next.id, clock.now()));
  return best;
}
