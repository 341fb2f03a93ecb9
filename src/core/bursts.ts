import { setImmediate } from 'node:timers/promises';
import type { BatchLimits } from './batches.ts';

/**
 * Groups what has arrived while the consumer was busy, so that it pays for one commit where it would pay for many.
 * It never waits for a group to fill, and reads no further ahead than the limits.
 */
export async function* inBursts<T>(source: AsyncIterable<T>, limits: Required<BatchLimits<T>>): AsyncGenerator<T[]> {
  const iterator = source[Symbol.asyncIterator]();
  let [burst, bytes]: [T[], number] = [[], 0];
  let end: { error?: unknown } | undefined;
  let reading: Promise<void> | undefined;
  let isWanted = true;

  const read = (): void => {
    if (reading || end || !isWanted || burst.length >= limits.maxCount || bytes >= limits.maxBytes) return;
    reading = iterator.next().then(
      ({ done, value }) => {
        reading = undefined;
        if (done) end = {};
        else {
          burst.push(value);
          bytes += limits.sizeOf(value);
        }
        read();
      },
      (error) => {
        [reading, end] = [undefined, { error }];
      },
    );
  };

  try {
    for (read(); burst.length > 0 || !end; ) {
      if (burst.length === 0) await reading;
      // Lets in all that is already on its way.
      await setImmediate();
      const taken = burst;
      [burst, bytes] = [[], 0];
      read();
      if (taken.length > 0) yield taken;
    }
    if ('error' in end) throw end.error;
  } finally {
    isWanted = false;
  }
}
