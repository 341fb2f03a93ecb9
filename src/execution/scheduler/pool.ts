import type { SchedulerDeps } from './deps.ts';
import { Dispatcher } from './dispatcher.ts';
import { startSchedulerMaintenance } from './maintenance.ts';
import { JobQueue } from './queue.ts';

/** One queue with its workers, as this process serves it. Any number of processes may serve the same. */
export interface SchedulerPool extends AsyncDisposable {
  readonly scheduler: SchedulerDeps;
  readonly queue: JobQueue;
  readonly dispatcher: Dispatcher;
}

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
