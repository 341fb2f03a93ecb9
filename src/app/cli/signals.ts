import { SECOND } from '../../lib/units.ts';

export interface StopSignals {
  /** Resolves on the first signal, which asks for a graceful stop. */
  readonly first: Promise<void>;
  /** Resolves on the second signal, which asks to stop without waiting. */
  readonly second: Promise<void>;
}

/** Signals this close together count as one. Under `npm start`, a Ctrl-C arrives from both the terminal and npm. */
const DUPLICATE_WINDOW_MS = SECOND;

/** Installs handlers for SIGTERM and SIGINT. Call it before startup, so that a signal during startup is not lost. */
export function listenForStopSignals(): StopSignals {
  const waiting: (() => void)[] = [];
  const next = (): Promise<void> => new Promise((resolve) => waiting.push(resolve));
  let lastAt = Number.NEGATIVE_INFINITY;
  const onSignal = (): void => {
    if (performance.now() - lastAt < DUPLICATE_WINDOW_MS) return;
    lastAt = performance.now();
    waiting.shift()?.();
    // After the second signal, remove the handlers so that a third one kills the process. The delay keeps a duplicate
    // of the second from doing so.
    if (waiting.length === 0)
      setTimeout(() => process.off('SIGTERM', onSignal).off('SIGINT', onSignal), DUPLICATE_WINDOW_MS).unref();
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
  return { first: next(), second: next() };
}
