import { Dispatcher } from './dispatcher.ts';
import { Queue } from './queue.ts';
import type { Scheduler } from './scheduler.ts';
import { startUpkeep } from './upkeep.ts';

/** One queue with its workers, as this process serves it. Any number of processes may serve the same. */
export interface Pool extends AsyncDisposable {
  readonly scheduler: Scheduler;
  readonly queue: Queue;
  readonly dispatcher: Dispatcher;
}

export async function openPool(scheduler: Scheduler): Promise<Pool> {
  const upkeep = await startUpkeep(scheduler);
  const queue = new Queue(scheduler);
  const dispatcher = new Dispatcher(scheduler);
  return {
    scheduler,
    queue,
    dispatcher,
    [Symbol.asyncDispose]() {
      dispatcher[Symbol.dispose]();
      return upkeep[Symbol.asyncDispose]();
    },
  };
}
