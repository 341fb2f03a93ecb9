import type { Clock } from '../clock.ts';
import { sleep } from './notifier.ts';
import { OutageFilter } from './outage-filter.ts';

export interface PeriodicOptions {
  clock: Clock;
  /** The pause before the first run, and between the end of one run and the start of the next. */
  intervalMs: number;
  /** Receives the error of a failed run, unless it only repeats that a backend is down. Later runs still happen. */
  onError: (error: unknown) => void;
}

/** Runs `task` repeatedly until the returned value is disposed of. Disposal waits for a run that is in progress. */
export function runPeriodically(task: () => Promise<void>, options: PeriodicOptions): AsyncDisposable {
  const stop = new AbortController();
  const failures = new OutageFilter(options.clock, options.onError);
  const loop = (async (): Promise<void> => {
    for (;;) {
      await sleep(options.clock, options.intervalMs, stop.signal);
      if (stop.signal.aborted) return;
      await failures.watch(task());
    }
  })();
  return {
    [Symbol.asyncDispose]: () => {
      stop.abort();
      return loop;
    },
  };
}

/** Repeats a step that does a bounded part of some work, for as long as it returns true and `stop` has not aborted. */
export async function repeatWhileMore(stop: AbortSignal, step: () => Promise<boolean>): Promise<void> {
  let hasMore = true;
  while (hasMore && !stop.aborted) hasMore = await step();
}
