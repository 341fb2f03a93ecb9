import type { Clock } from '../clock.ts';
import { sleep } from './notifier.ts';

export interface PeriodicOptions {
  clock: Clock;
  /** From the end of one run to the start of the next. */
  intervalMs: number;
  onError: (error: unknown) => void;
}

/** Runs `task` again and again, never two at once. Disposing of it waits for a run in progress. */
export function runPeriodically(task: () => Promise<void>, options: PeriodicOptions): AsyncDisposable {
  const stop = new AbortController();
  const loop = (async (): Promise<void> => {
    for (;;) {
      await sleep(options.clock, options.intervalMs, stop.signal);
      if (stop.signal.aborted) return;
      await task().catch(options.onError);
    }
  })();
  return {
    [Symbol.asyncDispose]: () => {
      stop.abort();
      return loop;
    },
  };
}
