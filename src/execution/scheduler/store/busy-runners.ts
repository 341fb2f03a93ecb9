import { WorkerPlatform } from '../matching.ts';
import type { Job } from '../tables.ts';
import type { WorkerRecord } from './workers.ts';

export type QueuedRun = Pick<Job, 'platform' | 'prefers' | 'prefers_until'>;

/**
 * Returns a function that says why a queued CI run waits although a runner fits it. That function returns undefined if
 * a runner is free to take the run.
 */
export function createBusyRunnersFinder(
  workers: readonly WorkerRecord[],
  now: number,
): (run: QueuedRun) => string | undefined {
  const runners = workers
    .filter(({ isConnected, drain }) => isConnected && !drain)
    .map((worker) => ({ ...worker, platform: new WorkerPlatform(worker.properties) }))
    .filter(({ platform }) => platform.isRunner);
  return ({ platform, prefers, prefers_until }) => {
    const fitting = runners.filter((runner) => runner.platform.fits(platform));
    const free = fitting.filter(({ busy, slots }) => busy < slots);
    if (free.length === 0)
      return 'every runner that could take it is busy (start another with kiln runner, or give one more --slots)';
    const isReserved = prefers !== null && now < (prefers_until ?? 0) && !free.some(({ name }) => name === prefers);
    return isReserved ? `it is held for a few seconds for the runner ${prefers}, where it may start warm` : undefined;
  };
}
