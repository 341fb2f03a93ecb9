import { Code, KilnError } from './errors.ts';
import { formatDuration } from './units.ts';

/** A source of time and timers. Code that expires anything takes a `Clock`, so that its tests need not sleep. */
export interface Clock {
  /** Milliseconds since the Unix epoch. */
  now(): number;
  /** Calls `callback` once after `ms`, and returns a function that cancels the call. */
  after(ms: number, callback: () => void): () => void;
}

/** Node fires a timer immediately if its delay is longer than this, about 24.8 days, so a longer wait takes several. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  after(ms, callback) {
    if (ms > MAX_TIMER_MS) {
      let cancel = systemClock.after(MAX_TIMER_MS, () => {
        cancel = systemClock.after(ms - MAX_TIMER_MS, callback);
      });
      return () => cancel();
    }
    // A deadline that has passed gives a negative delay, for which Node 22 and later print a warning.
    const timer = setTimeout(callback, Math.max(0, ms));
    return () => clearTimeout(timer);
  },
};

/** Tells whether `work` settles within `ms`. The work is not cancelled if it takes longer. */
export function settlesWithin(clock: Clock, ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.after(ms, () => resolve(false));
    const settled = (): void => {
      cancel();
      resolve(true);
    };
    work.then(settled, settled);
  });
}

/** Runs `work` with a signal that aborts when `signal` does, or after `ms` with a DEADLINE_EXCEEDED error. */
export async function withTimeout<T>(
  clock: Clock,
  ms: number,
  signal: AbortSignal | null | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const timeout = new AbortController();
  const cancelTimer = clock.after(ms, () =>
    timeout.abort(new KilnError(Code.DEADLINE_EXCEEDED, `there was no answer in ${formatDuration(ms)}`)),
  );
  try {
    return await work(signal ? AbortSignal.any([signal, timeout.signal]) : timeout.signal);
  } finally {
    cancelTimer();
  }
}
