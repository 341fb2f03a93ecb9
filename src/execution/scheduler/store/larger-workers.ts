import { WorkerPlatform } from '../matching.ts';
import { hasMoreMemory, isTightFit, mayWaitForMemory } from '../sizes.ts';
import type { Job } from '../tables.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/** Returns those of `jobs` that `worker` should leave to a connected worker with more memory. */
export async function findJobsForLargerWorkers(
  { pool, clock }: JobStoreDeps,
  tx: JobStoreTx,
  { size }: WorkerPlatform,
  jobs: readonly Job[],
): Promise<Job[]> {
  const tight = jobs.filter((job) => isTightFit(job.learned_memory, size) && mayWaitForMemory(job, clock.now()));
  if (tight.length === 0) return [];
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
    .filter((other) => hasMoreMemory(other.size, size));
  return tight.filter((job) => larger.some((other) => other.fits(job.platform)));
}
