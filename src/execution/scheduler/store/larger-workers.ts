import { WorkerPlatform } from '../matching.ts';
import { isTightFit } from '../sizes.ts';
import type { Job } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/** A worker counts as larger only by this factor, since machines of one type report slightly different sizes. */
const LARGER_FACTOR = 1.25;

/** Returns those of `jobs` that `worker` should leave to a connected worker with more memory. */
export async function findJobsForLargerWorkers(
  { pool, clock, sizeWaits }: JobStoreDeps,
  tx: JobStoreTx,
  { size }: WorkerPlatform,
  jobs: readonly Job[],
): Promise<Job[]> {
  const tight = jobs.filter((job) => isTightFit(job.learned_memory, size));
  if (!size || tight.length === 0) return [];
  const sessions = await tx.query
    .selectFrom('kiln_sessions')
    .select('properties')
    .distinct()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .where('drained', '=', 0)
    .execute();
  const larger = sessions
    .map(({ properties }) => new WorkerPlatform(properties))
    .filter((other) => other.size && other.size.memoryBytes >= LARGER_FACTOR * size.memoryBytes);
  const left = tight.filter((job) => larger.some((other) => other.fits(job.platform)));
  // A new job wakes one worker, which may have been this one. An empty payload wakes them all.
  if (left.some((job) => !sizeWaits.has(job))) tx.notify(schedulerTopics.queue(pool), '');
  return left.filter((job) => sizeWaits.mayWait(job, clock.now()));
}
