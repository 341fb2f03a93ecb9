import { setImmediate } from 'node:timers/promises';

const TURN_MS = 1;
let turnStart = performance.now();

/**
 * Awaited between the small steps of a long synchronous job, this lets calls through. For staging files or scanning a
 * table, such steps are several times faster than a trip to another thread each.
 */
export async function pace(): Promise<void> {
  if (performance.now() - turnStart < TURN_MS) return;
  await setImmediate();
  turnStart = performance.now();
}

const STEP = 4096;

/** Calls `step` for ranges that cover 0 to `length`, with a `pace` between them. */
export async function inSteps(length: number, step: (start: number, end: number) => void, size = STEP): Promise<void> {
  for (let start = 0; start < length; start += size) {
    step(start, Math.min(length, start + size));
    await pace();
  }
}

/** Reading the time and making a promise cost a good part of a cheap system call, so steps share them. */
const STEPS_PER_PACE = 32;

/** Calls `step` on each item, with a `pace` now and then. */
export async function paceEach<T>(items: Iterable<T>, step: (item: T) => void): Promise<void> {
  let count = 0;
  for (const item of items) {
    step(item);
    if (++count % STEPS_PER_PACE === 0) await pace();
  }
}

/** Maps a list through `step` a batch at a time, with a `pace` between batches. */
export function mapInPacedBatches<Item, Result>(
  items: readonly Item[],
  batchSize: number,
  step: (batch: readonly Item[]) => Promise<Result[]>,
): Promise<Result[]> {
  if (items.length <= batchSize) return step(items);
  return (async () => {
    const results: Result[] = [];
    for (let start = 0; start < items.length; start += batchSize) {
      results.push(...(await step(items.slice(start, start + batchSize))));
      await pace();
    }
    return results;
  })();
}

const ITEMS_PER_PACE = 250;

/** Does what `map` does, with a `pace` now and then in a long list. */
export async function mapPaced<Item, Result>(
  items: readonly Item[],
  step: (item: Item, place: number) => Result,
): Promise<Result[]> {
  const results: Result[] = [];
  for (let place = 0; place < items.length; place++) {
    if (place > 0 && place % ITEMS_PER_PACE === 0) await pace();
    results.push(step(items[place] as Item, place));
  }
  return results;
}
