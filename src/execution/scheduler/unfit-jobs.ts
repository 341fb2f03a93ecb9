import { repeatWhileMore } from '../../lib/async/periodic.ts';
import { SECOND } from '../../lib/units.ts';
import type { SchedulerDeps } from './deps.ts';

/**
 * A platform's wait goes on for this long after its queue was last seen. With `--keep_going`, Bazel sends more actions
 * as soon as some fail, and each batch would otherwise wait for the whole timeout again.
 */
const FORGET_AFTER = 5 * SECOND;

interface Wait {
  since: number;
  lastSeen: number;
}

/**
 * Creates the periodic task that shrinks or fails the jobs that no worker of a fixed fleet fits: see
 * store/fixed-fleet.ts. The timeout counts from when a platform was first found unfit, and not from when a job was
 * queued, so a worker that restarts under a long queue fails nothing. It starts again when the server does.
 */
export function createUnfitJobsTask(): (deps: SchedulerDeps) => Promise<void> {
  const waits = new Map<string, Wait>();
  return async ({ store, clock, limits, stopping }) => {
    const unfit = await store.listUnfitPlatforms();
    const now = clock.now();
    for (const { platform, canShrink } of unfit) {
      if (canShrink) {
        await repeatWhileMore(stopping, () => store.shrinkJobs(platform));
        continue;
      }
      const wait = waits.get(platform) ?? { since: now, lastSeen: now };
      wait.lastSeen = now;
      waits.set(platform, wait);
      if (now - wait.since < limits.noWorkerTimeout) continue;
      const outcome = await store.failUnfitJobs(platform);
      // The remaining jobs belong to callers that wait, and there may be too many to read again every second.
      if (outcome === 'noneToFail') wait.since = now;
      if (outcome !== 'failedSome') continue;
      await repeatWhileMore(stopping, async () => (await store.failUnfitJobs(platform)) === 'failedSome');
    }
    for (const [platform, { lastSeen }] of waits) if (now - lastSeen > FORGET_AFTER) waits.delete(platform);
  };
}
