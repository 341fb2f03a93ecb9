import { runPacedFirst } from './pacing.ts';

interface WaitingItem<Item, Result> {
  readonly item: Item;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Returns a function that adds an item to the next batch, and resolves to that batch's result. Batches run one at a
 * time, in order, and each takes up to `maxCount` of the items that have arrived meanwhile. The callers are resumed a
 * few at a time, so that a large batch does not stall the event loop.
 */
export function createBatcher<Item, Result>(
  maxCount: number,
  runBatch: (items: Item[]) => Promise<Result>,
): (item: Item) => Promise<Result> {
  const waiting: WaitingItem<Item, Result>[] = [];
  let isRunning = false;
  const runWaiting = async (): Promise<void> => {
    while (waiting.length > 0) {
      const batch = waiting.splice(0, maxCount);
      try {
        const result = await runBatch(batch.map(({ item }) => item));
        for (const { resolve } of batch) runPacedFirst(() => resolve(result));
      } catch (error) {
        for (const { reject } of batch) reject(error);
      }
    }
    isRunning = false;
  };
  return (item) =>
    new Promise((resolve, reject) => {
      waiting.push({ item, resolve, reject });
      if (!isRunning) setImmediate(runWaiting);
      isRunning = true;
    });
}
