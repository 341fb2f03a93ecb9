import { Code, KilnError } from './errors.ts';
import { formatDuration } from './units.ts';

/** Time and timers. Everything that expires takes one, so that its tests need not sleep. */
export interface Clock {
  /** Milliseconds since the Unix epoch. */
  now(): number;
  /** Calls `callback` once after `ms`, and returns a function that calls it off. */
  after(ms: number, callback: () => void): () => void;
}

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  after(ms, callback) {
    const timer = setTimeout(callback, Math.min(ms, MAX_TIMER_MS));
    return () => clearTimeout(timer);
  },
};

/** Whether `work` settles within `ms`. It goes on either way. */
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

/** Gives `work` a signal that also aborts after `ms`, with an error that says so. */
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
