import { setImmediate } from 'node:timers/promises';

/*
 * These functions keep a long synchronous job from blocking the event loop. They suit work such as staging files or
 * scanning a table, whose steps are too small to be worth a trip to the thread pool each.
 */

const TIME_SLICE_MS = 1;
let sliceStart = performance.now();

/**
 * Yields to the event loop if a time slice has passed since the last yield. Await it between the steps of a long job.
 */
export async function yieldIfDue(): Promise<void> {
  if (performance.now() - sliceStart < TIME_SLICE_MS) return;
  await setImmediate();
  sliceStart = performance.now();
}

const DEFAULT_RANGE_SIZE = 4096;

/** Calls `step` for consecutive ranges that cover 0 to `length`, and yields between them when that is due. */
export async function forEachRangeYielding(
  length: number,
  step: (start: number, end: number) => void,
  size = DEFAULT_RANGE_SIZE,
): Promise<void> {
  for (let start = 0; start < length; start += size) {
    step(start, Math.min(length, start + size));
    await yieldIfDue();
  }
}

/** Awaiting `yieldIfDue` allocates a promise, which is costly beside a cheap system call, so not every step does it. */
const STEPS_PER_CHECK = 32;

/** Calls `step` on each item, and yields when that is due. It suits steps that each make a system call. */
export async function forEachYielding<T>(items: Iterable<T>, step: (item: T) => void): Promise<void> {
  let count = 0;
  for (const item of items) {
    step(item);
    if (++count % STEPS_PER_CHECK === 0) await yieldIfDue();
  }
}

/** Maps `items` through `step` a batch at a time, and yields between batches when that is due. */
export function mapBatchesYielding<Item, Result>(
  items: readonly Item[],
  batchSize: number,
  step: (batch: readonly Item[]) => Promise<Result[]>,
): Promise<Result[]> {
  // Only the loop is in an async function, so that a single batch costs no extra promise.
  if (items.length <= batchSize) return step(items);
  return (async () => {
    const results: Result[] = [];
    for (let start = 0; start < items.length; start += batchSize) {
      results.push(...(await step(items.slice(start, start + batchSize))));
      await yieldIfDue();
    }
    return results;
  })();
}

const ITEMS_PER_CHECK = 250;

/** Maps `items` through `step`, and yields when that is due. It suits steps that only compute. */
export async function mapYielding<Item, Result>(
  items: readonly Item[],
  step: (item: Item, index: number) => Result,
): Promise<Result[]> {
  const results: Result[] = [];
  for (let index = 0; index < items.length; index++) {
    if (index > 0 && index % ITEMS_PER_CHECK === 0) await yieldIfDue();
    results.push(step(items[index] as Item, index));
  }
  return results;
}
