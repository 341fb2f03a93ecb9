import { SECOND } from '../../lib/units.ts';

export interface StopSignals {
  readonly first: Promise<void>;
  /** The user is tired of waiting. */
  readonly second: Promise<void>;
}

/** Under `npm start`, one Ctrl-C arrives twice: from the terminal, and from npm. */
const DUPLICATE_WINDOW_MS = SECOND;

/** Takes over SIGTERM and SIGINT. Call it before starting, so that a signal during start-up is not lost. */
export function listenForStopSignals(): StopSignals {
  const waiting: (() => void)[] = [];
  const next = (): Promise<void> => new Promise((resolve) => waiting.push(resolve));
  let lastAt = Number.NEGATIVE_INFINITY;
  const onSignal = (): void => {
    if (performance.now() - lastAt < DUPLICATE_WINDOW_MS) return;
    lastAt = performance.now();
    waiting.shift()?.();
    // A third ends the process on the spot.
    if (waiting.length === 0)
      setTimeout(() => process.off('SIGTERM', onSignal).off('SIGINT', onSignal), DUPLICATE_WINDOW_MS).unref();
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  return { first: next(), second: next() };
}
