import type { SchedulerDeps } from './deps.ts';
import { Dispatcher } from './dispatcher.ts';
import { startSchedulerMaintenance } from './maintenance.ts';
import { JobQueue } from './queue.ts';

/** This process's scheduler for one pool: a job queue and its workers. Any number of processes may serve a pool. */
export interface SchedulerPool extends AsyncDisposable {
  readonly scheduler: SchedulerDeps;
  /** Adds jobs to the queue. */
  readonly queue: JobQueue;
  /** Leases queued jobs to workers, and accepts their results. */
  readonly dispatcher: Dispatcher;
}

/** Starts serving a pool, including its background maintenance. Dispose of the result to stop. */
export async function openSchedulerPool(scheduler: SchedulerDeps): Promise<SchedulerPool> {
  const maintenance = await startSchedulerMaintenance(scheduler);
  const queue = new JobQueue(scheduler);
  const dispatcher = new Dispatcher(scheduler);
  return {
    scheduler,
    queue,
    dispatcher,
    [Symbol.asyncDispose]() {
      dispatcher[Symbol.dispose]();
      return maintenance[Symbol.asyncDispose]();
    },
  };
}
