/** Bounds one batch. `maxBytes` applies to the sum of `getSize` over its items. */
export interface BatchLimits<T> {
  maxCount: number;
  maxBytes?: number;
  getSize?: (item: T) => number;
}

/** Splits `items`, in order, into batches within the limits. An item larger than `maxBytes` gets a batch of its own. */
export function* splitIntoBatches<T>(items: Iterable<T>, limits: BatchLimits<T>): Generator<T[]> {
  const { maxCount, maxBytes = Number.POSITIVE_INFINITY, getSize } = limits;
  let batch: T[] = [];
  let bytes = 0;
  for (const item of items) {
    const size = getSize?.(item) ?? 0;
    if (batch.length === maxCount || (batch.length > 0 && bytes + size > maxBytes)) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(item);
    bytes += size;
  }
  if (batch.length > 0) yield batch;
}

/**
 * Calls `work` on each item, with at most `concurrency` calls in progress. After a failure no more calls start. The
 * first error is thrown only when all started calls have finished, so the caller can safely clean up after them.
 */
export async function forEachConcurrently<T>(
  items: Iterable<T>,
  concurrency: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items[Symbol.iterator]();
  const failures: unknown[] = [];
  let drained = false;
  const runLoop = async (): Promise<void> => {
    try {
      while (!drained && failures.length === 0) {
        const next = queue.next();
        if (next.done) drained = true;
        else await work(next.value);
      }
    } catch (error) {
      failures.push(error);
    }
  };
  const loops: Promise<void>[] = [];
  // Each `runLoop` takes its first item before it returns, so no more loops start once the items have run out.
  while (!drained && loops.length < concurrency) loops.push(runLoop());
  await Promise.all(loops);
  if (failures.length > 0) throw failures[0];
}

/** Pairs two lists, such as a batch's requests and its responses. Throws if their lengths differ. */
export function zip<A, B>(first: readonly A[], second: readonly B[]): [A, B][] {
  if (first.length !== second.length) throw new Error(`expected ${first.length} responses, got ${second.length}`);
  return first.map((item, index) => [item, second[index] as B]);
}

/** Returns the items that are not in `others`, in order. Items are compared by identity. */
export function excluding<T>(items: readonly T[], others: readonly T[]): T[] {
  const excluded = new Set(others);
  return items.filter((item) => !excluded.has(item));
}

/** Maps `items` through an asynchronous function, and waits for each call before it starts the next. */
export async function mapSequentially<T, Result>(
  items: readonly T[],
  step: (item: T) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const item of items) results.push(await step(item));
  return results;
}

/** Waits like `Promise.all`, but throws only when every promise has settled, so the caller can safely clean up. */
export async function awaitAll(steps: readonly Promise<unknown>[]): Promise<void> {
  // The first line waits for every step, and the second throws if one of them failed.
  await Promise.allSettled(steps);
  await Promise.all(steps);
}
