import type { Clock } from '../clock.ts';
import { sleep } from './notifier.ts';

export interface PeriodicOptions {
  clock: Clock;
  /** The pause before the first run, and between the end of one run and the start of the next. */
  intervalMs: number;
  /** Receives the error of a failed run. Later runs still happen. */
  onError: (error: unknown) => void;
}

/** Runs `task` repeatedly until the returned value is disposed of. Disposal waits for a run that is in progress. */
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
