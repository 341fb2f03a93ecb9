import { nextTick } from 'node:process';
import { setImmediate } from 'node:timers/promises';

/*
 * A build starts thousands of long-lived calls at once, and ends them all at once when it is interrupted. Their starts
 * and ends wait here, as do the database thread's replies to them. A slice of these tasks runs in each turn of the event
 * loop, so that cache calls are served in between. Admission control, on this server and its replicas, bounds them.
 */

const MIN_SLICE_MS = 0.5;
const MAX_SLICE_MS = 2;
/** A slice is this fraction of the time that other work has just taken, so that a busy cache cannot starve the tasks. */
const SLICE_FRACTION = 0.25;
/** One task in this many is an ordinary one, if any is waiting, so that urgent tasks cannot starve them. */
const ORDINARY_TURN_INTERVAL = 32;

type Task = () => void;

/** A first-in, first-out queue. `Array.shift` would take linear time on one this long. */
class TaskQueue {
  #added: Task[] = [];
  /** The oldest tasks, in reverse order. */
  #next: Task[] = [];

  push(task: Task): void {
    this.#added.push(task);
  }

  shift(): Task | undefined {
    if (this.#next.length === 0 && this.#added.length > 0) {
      this.#next = this.#added.reverse();
      this.#added = [];
    }
    return this.#next.pop();
  }
}

const urgent = new TaskQueue();
const ordinary = new TaskQueue();
let takenCount = 0;
let isRunning = false;

/** Runs `task` in a later turn of the event loop, after the tasks that were queued before it. It must not throw. */
export function runPaced(task: Task): void {
  ordinary.push(task);
  if (!isRunning) void runQueues();
}

/** Runs `task` as `runPaced` does, but ahead of its tasks, so that work in progress ends before more begins. */
export function runPacedFirst(task: Task): void {
  urgent.push(task);
  if (!isRunning) void runQueues();
}

/** Resolves when the tasks that were queued before have run. What the caller does next counts as a task. */
export function waitForPacedTurn(): Promise<void> {
  return new Promise(runPaced);
}

async function runQueues(): Promise<void> {
  isRunning = true;
  let sliceEnd = 0;
  for (let task = takeTask(); task; task = takeTask()) {
    if (performance.now() >= sliceEnd) sliceEnd = await startSlice();
    task();
    // Most of a task's work is in the promise callbacks that it sets off. This lets them run, so that they are timed.
    await new Promise(nextTick);
  }
  isRunning = false;
}

function takeTask(): Task | undefined {
  const isOrdinaryTurn = ++takenCount % ORDINARY_TURN_INTERVAL === 0;
  return (isOrdinaryTurn ? ordinary.shift() : undefined) ?? urgent.shift() ?? ordinary.shift();
}

/** Lets other work run, and returns the time at which the next slice ends. */
async function startSlice(): Promise<number> {
  const pausedAt = performance.now();
  await setImmediate();
  const now = performance.now();
  return now + Math.min(MAX_SLICE_MS, Math.max(MIN_SLICE_MS, SLICE_FRACTION * (now - pausedAt)));
}
