import { repeatWhileMore, runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { Code, errorMessage, hasCode } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import type { SchedulerDeps } from './deps.ts';
import { WATCHER_RENEWAL_INTERVAL } from './store/abandonment.ts';
import { createUnfitJobsTask } from './unfit-jobs.ts';

/**
 * Starts the scheduler's periodic tasks: expiring overdue sessions, jobs and operations, warning about jobs that no
 * worker matches, and deleting old finished jobs. Assigning jobs to workers is not among them, because notifications
 * drive that. Dispose of the result to stop the tasks.
 */
export async function startSchedulerMaintenance(deps: SchedulerDeps): Promise<AsyncDisposable> {
  const { store, clock, limits, log, stopping } = deps;
  let isDatabaseDown = false;
  try {
    await store.extendDeadlinesAfterDowntime();
  } catch (error) {
    // The server must be able to start on a full disk. The expiry task then extends the deadlines once it can write.
    if (!hasCode(error, Code.RESOURCE_EXHAUSTED)) throw error;
    isDatabaseDown = true;
  }
  const onError = (error: unknown): void => log.error(`scheduler maintenance failed: ${errorMessage(error)}`);
  const tasks = new Teardown();
  tasks.use(await startWatcherRenewal(deps));
  const every = (intervalMs: number, task: (deps: SchedulerDeps) => Promise<void>): void => {
    tasks.use(runPeriodically(() => task(deps), { clock, intervalMs, onError }));
  };
  every(SECOND, createExpiryTask(isDatabaseDown));
  if (deps.fixedFleet) every(SECOND, createUnfitJobsTask());
  every(10 * SECOND, createMismatchReporter());
  every(Math.min(MINUTE, limits.operationRetention), () => repeatWhileMore(stopping, () => store.pruneFinishedJobs()));
  every(10 * MINUTE, () => repeatWhileMore(stopping, () => store.pruneLearnedSizes()));
  return tasks;
}

/** Keeps recording that this process is alive, so that the operations it streams are not abandoned. */
async function startWatcherRenewal({ store, clock, log }: SchedulerDeps): Promise<AsyncDisposable> {
  // A failure is not worth a warning. The database is then down or full, which the expiry task reports.
  const onError = (error: unknown): void => log.debug(`cannot renew the scheduler's row: ${errorMessage(error)}`);
  await store.renewWatcher().catch(onError);
  return runPeriodically(() => store.renewWatcher(), { clock, intervalMs: WATCHER_RENEWAL_INTERVAL, onError });
}

/**
 * Creates the task that expires overdue sessions and jobs. If it fails, the database is taken to be down. Workers
 * cannot report then either, so the task extends all deadlines before it expires anything again. It throws only for the
 * first failure of an outage, which is therefore logged once.
 */
function createExpiryTask(isDatabaseDown: boolean): (deps: SchedulerDeps) => Promise<void> {
  let wasDatabaseDown = isDatabaseDown;
  return async ({ store, clock, stopping }) => {
    try {
      if (wasDatabaseDown) {
        await store.extendDeadlinesAfterDowntime();
      } else {
        await store.expireWatchers();
        await repeatWhileMore(stopping, () => store.expireOverdue(clock.now()));
      }
      wasDatabaseDown = false;
    } catch (error) {
      if (wasDatabaseDown) return;
      wasDatabaseDown = true;
      throw error;
    }
  };
}

const MAX_REPORTED_MISMATCHES = 10;

/**
 * Creates the task that logs why queued jobs match no worker, since Bazel shows only that an action is waiting. Each
 * reason is logged when it appears, and not repeated while it persists.
 */
function createMismatchReporter(): (deps: SchedulerDeps) => Promise<void> {
  let reported = new Set<string>();
  return async ({ store, log }) => {
    const problems = await store.describeMismatches();
    const current = new Set(problems.slice(0, MAX_REPORTED_MISMATCHES));
    for (const problem of current) if (!reported.has(problem)) log.warn(`queued actions cannot run: ${problem}`);
    reported = current;
  };
}
