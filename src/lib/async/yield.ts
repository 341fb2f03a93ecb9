import { setImmediate } from 'node:timers/promises';

const TIME_SLICE_MS = 1;
let sliceStart = performance.now();

/**
 * Awaited between the small steps of a long synchronous job, this lets calls through. For staging files or scanning a
 * table, such steps are several times faster than a trip to another thread each.
 */
export async function yieldIfDue(): Promise<void> {
  if (performance.now() - sliceStart < TIME_SLICE_MS) return;
  await setImmediate();
  sliceStart = performance.now();
}

const DEFAULT_RANGE_SIZE = 4096;

/** Calls `step` for ranges that cover 0 to `length`, with a `pace` between them. */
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

/** Reading the time and making a promise cost a good part of a cheap system call, so steps share them. */
const STEPS_PER_CHECK = 32;

/** Calls `step` on each item, with a `pace` now and then. */
export async function forEachYielding<T>(items: Iterable<T>, step: (item: T) => void): Promise<void> {
  let count = 0;
  for (const item of items) {
    step(item);
    if (++count % STEPS_PER_CHECK === 0) await yieldIfDue();
  }
}

/** Maps a list through `step` a batch at a time, with a `pace` between batches. */
export function mapBatchesYielding<Item, Result>(
  items: readonly Item[],
  batchSize: number,
  step: (batch: readonly Item[]) => Promise<Result[]>,
): Promise<Result[]> {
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

/** Does what `map` does, with a `pace` now and then in a long list. */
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
