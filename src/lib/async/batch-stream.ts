import { setImmediate } from 'node:timers/promises';
import type { BatchLimits } from './batches.ts';

/**
 * Groups what has arrived while the consumer was busy, so that it pays for one commit where it would pay for many.
 * It never waits for a group to fill, and reads no further ahead than the limits. It ends early once `until` aborts.
 */
export async function* batchStream<T>(
  source: AsyncIterable<T>,
  limits: Required<BatchLimits<T>>,
  signal: AbortSignal,
): AsyncGenerator<T[]> {
  const iterator = source[Symbol.asyncIterator]();
  let [batch, bytes]: [T[], number] = [[], 0];
  let end: { error?: unknown } | undefined = signal.aborted ? {} : undefined;
  let isReading = false;
  let wake = (): void => {};
  const finish = (how: { error?: unknown } = {}): void => {
    end ??= how;
    wake();
  };

  const take = ({ done, value }: IteratorResult<T>): void => {
    if (done) return void finish();
    batch.push(value);
    bytes += limits.getSize(value);
    isReading = false;
    wake();
    read();
  };
  const read = (): void => {
    if (isReading || end || batch.length >= limits.maxCount || bytes >= limits.maxBytes) return;
    isReading = true;
    iterator.next().then(take, (error) => finish({ error }));
  };

  const stop = (): void => finish();
  signal.addEventListener('abort', stop);
  try {
    for (read(); batch.length > 0 || !end; ) {
      if (batch.length === 0) await new Promise<void>((resolve) => (wake = resolve));
      // Lets in all that is already on its way.
      await setImmediate();
      const taken = batch;
      [batch, bytes] = [[], 0];
      read();
      if (taken.length > 0) yield taken;
    }
    if ('error' in end) throw end.error;
  } finally {
    signal.removeEventListener('abort', stop);
    stop();
  }
}
