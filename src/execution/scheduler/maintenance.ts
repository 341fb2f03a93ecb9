import { runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { Code, errorMessage, hasCode } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { listQueuedPlatforms } from './claims.ts';
import type { SchedulerDeps } from './deps.ts';
import { expireOverdue, extendDeadlinesAfterDowntime } from './expiry.ts';
import { findPlatformMismatch, listWorkerPlatforms } from './matching.ts';
import { pruneFinishedJobs } from './pruning.ts';

/** Starts the scheduler's background work. None of it hands out jobs: notifications do that. */
export async function startSchedulerMaintenance(deps: SchedulerDeps): Promise<AsyncDisposable> {
  const { clock, limits, log } = deps;
  // A server must start on a full disk. The sweeps then forgive the downtime once they can write.
  const isDatabaseDown = await extendDeadlinesAfterDowntime(deps).then(
    () => false,
    (error) => hasCode(error, Code.RESOURCE_EXHAUSTED) || Promise.reject(error),
  );
  const onError = (error: unknown): void => log.error(`the queue's upkeep failed: ${errorMessage(error)}`);
  const tasks = new Teardown();
  const every = (intervalMs: number, task: (deps: SchedulerDeps) => Promise<void>): void => {
    tasks.use(runPeriodically(() => task(deps), { clock, intervalMs, onError }));
  };
  every(SECOND, createExpiryTask(isDatabaseDown));
  every(10 * SECOND, createMismatchReporter());
  every(Math.min(MINUTE, limits.operationRetention), pruneFinishedJobs);
  return tasks;
}

/** A sweep that fails means that the database was away, and that the bots' silence was not their fault. */
function createExpiryTask(isDatabaseDown: boolean): (deps: SchedulerDeps) => Promise<void> {
  let wasDatabaseDown = isDatabaseDown;
  return async (deps) => {
    try {
      await (wasDatabaseDown ? extendDeadlinesAfterDowntime(deps) : expireOverdue(deps));
      wasDatabaseDown = false;
    } catch (error) {
      if (wasDatabaseDown) return;
      wasDatabaseDown = true;
      throw error;
    }
  };
}

const MAX_REPORTED_MISMATCHES = 10;

/** Bazel shows only that an action is waiting, so the log says why, once for each spell. */
function createMismatchReporter(): (deps: SchedulerDeps) => Promise<void> {
  let reported = new Set<string>();
  return async ({ db, pool, log }) => {
    const [platforms, workers] = await Promise.all([
      listQueuedPlatforms(db, pool),
      listWorkerPlatforms(db.query, pool),
    ]);
    const problems = platforms.flatMap((platform) => findPlatformMismatch(platform, workers)?.description ?? []);
    const current = new Set(problems.slice(0, MAX_REPORTED_MISMATCHES));
    for (const problem of current) if (!reported.has(problem)) log.warn(`queued actions cannot run: ${problem}`);
    reported = current;
  };
}
