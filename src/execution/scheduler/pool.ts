import { randomUUID } from 'node:crypto';
import { DutyCycleQueue } from '../../lib/async/duty-cycle.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import type { ThreadDatabase } from '../../lib/db/thread/thread-database.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import type { SchedulerDeps } from './deps.ts';
import { Dispatcher } from './dispatcher.ts';
import { createJobMetrics } from './job-metrics.ts';
import { startSchedulerMaintenance } from './maintenance.ts';
import { OperationLoader } from './operation-loader.ts';
import { OperationWatcher } from './operation-watcher.ts';
import { registerQueueMetrics } from './queue-metrics.ts';
import type { WorkerPool } from './store/demand.ts';
import type { JobStoreSettings } from './store/deps.ts';
import type { JobEvent } from './store/events.ts';
import type { JobStore } from './store/job-store.ts';

/** This process's scheduler for one pool: a job queue and its workers. Any number of processes may serve a pool. */
export interface SchedulerPool {
  readonly scheduler: SchedulerDeps;
  readonly operations: OperationLoader;
  readonly watcher: OperationWatcher;
  /** Leases queued jobs to workers, and accepts their results. */
  readonly dispatcher: Dispatcher;
}

export interface SchedulerPoolOptions extends Pick<JobStoreSettings, 'browserUrl'> {
  /** The database, whose tables must be up to date. */
  readonly db: ThreadDatabase;
  readonly metrics: Metrics;
  /** The pools of workers and runners whose demand is reported as a metric. */
  readonly autoscaledPools: readonly WorkerPool[];
  /** Whether this process runs the periodic tasks. With `--processes` only the primary does. */
  readonly runsMaintenance: boolean;
}

const JOB_STORE = { module: 'execution/scheduler/store/job-store.js', factory: 'createJobStore' };
/** Listings take at most this fraction of the database thread's time, so that no client can hold up the queue. */
const SCAN_FRACTION = 0.25;
const MAX_WAITING_SCANS = 200;

/** Starts serving a pool. Dispose of the result to stop. */
export async function openSchedulerPool(
  deps: Omit<SchedulerDeps, 'store' | 'notifications' | 'scans'>,
  { db, metrics, autoscaledPools, runsMaintenance, browserUrl }: SchedulerPoolOptions,
): Promise<SchedulerPool & AsyncDisposable> {
  const { pool, limits, fixedFleet, logs, log } = deps;
  const recordMetrics = createJobMetrics(metrics, pool);
  const onEvent = (event: JobEvent): void => {
    recordMetrics(event);
    if (event.type === 'logsEnded') logs.close(event.job);
    if (event.type === 'sessionExpired') log.warn({ worker: event.worker }, event.reason);
    if (event.type === 'leaseFailed') {
      const { id, worker, attempts } = event.job;
      log.warn({ job: id, worker, attempts }, `a lease failed: ${event.reason}`);
    }
  };
  const settings: JobStoreSettings = { pool, watcher: randomUUID(), limits, fixedFleet, browserUrl };
  const store = db.host<JobStore, JobEvent>(JOB_STORE, settings, onEvent);
  const scans = new DutyCycleQueue(SCAN_FRACTION, createQueueLimit('listings', MAX_WAITING_SCANS));
  const scheduler = { ...deps, store, notifications: db, scans };
  registerQueueMetrics(scheduler, metrics, autoscaledPools);

  await using teardown = new Teardown();
  if (runsMaintenance) teardown.use(await startSchedulerMaintenance(scheduler));
  const operations = new OperationLoader(store);
  const watcher = teardown.use(new OperationWatcher(scheduler, operations, settings.watcher));
  const dispatcher = teardown.use(new Dispatcher(scheduler));
  const opened = teardown.move();
  return { scheduler, operations, watcher, dispatcher, [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose]() };
}
