import { periodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { Code, hasCode, messageOf } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { queuedPlatforms } from './claims.ts';
import { expireOverdue, forgiveDowntime } from './expiry.ts';
import { findMismatch, presentOffers } from './matching.ts';
import { pruneFinished } from './pruning.ts';
import type { Scheduler } from './scheduler.ts';

/** Starts the scheduler's background work. None of it hands out jobs: notifications do that. */
export async function startUpkeep(scheduler: Scheduler): Promise<AsyncDisposable> {
  const { clock, limits, log } = scheduler;
  // A server must start on a full disk. The sweeps then forgive the downtime once they can write.
  const isAway = await forgiveDowntime(scheduler).then(
    () => false,
    (error) => hasCode(error, Code.RESOURCE_EXHAUSTED) || Promise.reject(error),
  );
  const onError = (error: unknown): void => log.error(`the queue's upkeep failed: ${messageOf(error)}`);
  const tasks = new Teardown();
  const every = (intervalMs: number, task: (scheduler: Scheduler) => Promise<void>): void => {
    tasks.use(periodically(() => task(scheduler), { clock, intervalMs, onError }));
  };
  every(SECOND, expirer(isAway));
  every(10 * SECOND, mismatchReporter());
  every(Math.min(MINUTE, limits.operationRetention), pruneFinished);
  return tasks;
}

/** A sweep that fails means that the database was away, and that the bots' silence was not their fault. */
function expirer(isAway: boolean): (scheduler: Scheduler) => Promise<void> {
  let wasAway = isAway;
  return async (scheduler) => {
    try {
      await (wasAway ? forgiveDowntime(scheduler) : expireOverdue(scheduler));
      wasAway = false;
    } catch (error) {
      if (wasAway) return;
      wasAway = true;
      throw error;
    }
  };
}

const MAX_REPORTED = 10;

/** Bazel shows only that an action is waiting, so the log says why, once for each spell. */
function mismatchReporter(): (scheduler: Scheduler) => Promise<void> {
  let reported = new Set<string>();
  return async ({ db, pool, log }) => {
    const [platforms, offers] = await Promise.all([queuedPlatforms(db, pool), presentOffers(db.query, pool)]);
    const problems = platforms.flatMap((platform) => findMismatch(platform, offers)?.description ?? []);
    const present = new Set(problems.slice(0, MAX_REPORTED));
    for (const problem of present) if (!reported.has(problem)) log.warn(`queued actions cannot run: ${problem}`);
    reported = present;
  };
}
