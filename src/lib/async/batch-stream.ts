import { setImmediate } from 'node:timers/promises';
import type { BatchLimits } from './batches.ts';
import { onAbort } from './on-abort.ts';

/**
 * Batches the items that arrive while the consumer is busy, so that it can store many of them with one commit.
 * The stream never waits for a batch to fill, and reads at most one batch ahead. It ends early if `signal` aborts.
 * If `source` fails, the items before the failure are yielded first, and then the error is thrown. It does not close
 * `source`.
 */
export async function* batchStream<T>(
  source: AsyncIterable<T>,
  limits: Required<BatchLimits<T>>,
  signal: AbortSignal,
): AsyncGenerator<T[]> {
  const iterator = source[Symbol.asyncIterator]();
  let batch: T[] = [];
  let bytes = 0;
  // This is set once the stream has ended, and has an `error` only if `source` failed.
  let end: { error?: unknown } | undefined = signal.aborted ? {} : undefined;
  let isReading = false;
  let wake = (): void => {};
  const finish = (outcome: { error?: unknown } = {}): void => {
    end ??= outcome;
    wake();
  };

  const take = ({ done, value }: IteratorResult<T>): void => {
    if (done) {
      finish();
      return;
    }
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

  using _stop = onAbort(signal, () => finish());
  try {
    read();
    while (batch.length > 0 || !end) {
      if (batch.length === 0) await new Promise<void>((resolve) => (wake = resolve));
      // One turn of the event loop lets the items that have already been received join this batch.
      await setImmediate();
      const taken = batch;
      batch = [];
      bytes = 0;
      read();
      if (taken.length > 0) yield taken;
    }
    if ('error' in end) throw end.error;
  } finally {
    finish();
  }
}
