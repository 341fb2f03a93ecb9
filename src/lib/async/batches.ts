export interface BatchLimits<T> {
  maxCount: number;
  maxBytes?: number;
  getSize?: (item: T) => number;
}

/** Splits `items`, in order, into batches within the limits. An item over `maxBytes` goes alone. */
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
 * Calls `work` on each item, `concurrency` at a time. After a failure nothing more starts, and the error is thrown
 * once all that had started has ended, so the caller may clean up at once.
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
  while (!drained && loops.length < concurrency) loops.push(runLoop());
  await Promise.all(loops);
  if (failures.length > 0) throw failures[0];
}

/** Pairs two lists of one length, such as a batch's requests and its answers. */
export function zip<A, B>(first: readonly A[], second: readonly B[]): [A, B][] {
  if (first.length !== second.length) throw new Error(`expected ${first.length} answers, got ${second.length}`);
  return first.map((item, index) => [item, second[index] as B]);
}

/** `items`, in order, less those that are the very objects in `others`. */
export function excluding<T>(items: readonly T[], others: readonly T[]): T[] {
  const excluded = new Set(others);
  return items.filter((item) => !excluded.has(item));
}

/** Like `map`, with each step ended before the next begins. */
export async function mapSequentially<T, Result>(
  items: readonly T[],
  step: (item: T) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  for (const item of items) results.push(await step(item));
  return results;
}

/** Like `Promise.all`, but a failure is thrown only once all have ended, so the caller may clean up at once. */
export async function awaitAll(steps: readonly Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(steps);
  await Promise.all(steps);
}
