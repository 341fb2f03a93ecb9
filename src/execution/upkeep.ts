import { periodically } from '../core/periodic.ts';
import { Teardown } from '../core/teardown.ts';
import { MINUTE, SECOND } from '../core/units.ts';
import { expireOverdue, forgiveDowntime } from './expiry.ts';
import { findMismatch, presentOffers } from './matching.ts';
import { pruneFinished } from './pruning.ts';
import { queuedPlatforms } from './queue.ts';
import type { Scheduler } from './scheduler.ts';

/** Starts the scheduler's background work. None of it hands out jobs: notifications do that. */
export async function startUpkeep(scheduler: Scheduler): Promise<AsyncDisposable> {
  const { clock, limits, log } = scheduler;
  await forgiveDowntime(scheduler);
  const onError = (error: unknown): void => log.error({ err: error }, "the queue's upkeep failed");
  const tasks = new Teardown();
  const every = (intervalMs: number, task: (scheduler: Scheduler) => Promise<void>): void => {
    tasks.use(periodically(() => task(scheduler), { clock, intervalMs, onError }));
  };
  every(SECOND, expireOverdue);
  every(10 * SECOND, mismatchReporter());
  every(Math.min(MINUTE, limits.operationRetention), pruneFinished);
  return tasks;
}

const MAX_REPORTED = 10;

/** Bazel shows only that an action is waiting, so the log says why, once for each spell. */
function mismatchReporter(): (scheduler: Scheduler) => Promise<void> {
  let reported = new Set<string>();
  return async ({ db, log }) => {
    const [platforms, offers] = await Promise.all([queuedPlatforms(db), presentOffers(db.query)]);
    const problems = platforms.flatMap((platform) => findMismatch(platform, offers)?.description ?? []);
    const present = new Set(problems.slice(0, MAX_REPORTED));
    for (const problem of present) if (!reported.has(problem)) log.warn(`queued actions cannot run: ${problem}`);
    reported = present;
  };
}
