import { nextTick } from 'node:process';
import { setImmediate } from 'node:timers/promises';

/*
 * A build starts thousands of long-lived calls at once, and ends them all at once when it is interrupted. Their starts
 * and ends wait in this queue, which runs a slice of them in each turn of the event loop, so that cache calls are served
 * in between. Each task belongs to a call that was admitted, which bounds the queue.
 */

const MIN_SLICE_MS = 0.5;
const MAX_SLICE_MS = 10;

let queued: (() => void)[] = [];
let isRunning = false;

/** Runs `task` in a later turn of the event loop, after the tasks that were queued before it. It must not throw. */
export function runPaced(task: () => void): void {
  queued.push(task);
  if (!isRunning) void runQueue();
}

/** Resolves when the tasks that were queued before have run. What the caller does next counts as a task. */
export function waitForPacedTurn(): Promise<void> {
  return new Promise(runPaced);
}

async function runQueue(): Promise<void> {
  isRunning = true;
  let sliceEnd = 0;
  while (queued.length > 0) {
    const tasks = queued;
    queued = [];
    for (const task of tasks) {
      if (performance.now() >= sliceEnd) sliceEnd = await startSlice();
      task();
      // Most of a task's work is in the promise callbacks that it sets off. This lets them run, so that they are timed.
      await new Promise(nextTick);
    }
  }
  isRunning = false;
}

/** Lets other work run, and returns the time at which the next slice ends. */
async function startSlice(): Promise<number> {
  const pausedAt = performance.now();
  await setImmediate();
  const now = performance.now();
  // The slice is as long as the other work took, so that a busy cache cannot starve the queue.
  return now + Math.min(MAX_SLICE_MS, Math.max(MIN_SLICE_MS, now - pausedAt));
}
