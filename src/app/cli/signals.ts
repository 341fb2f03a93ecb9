import { reloadWatchedFiles } from '../../lib/fs/reloadable.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { allowExitWithoutTerminal, watchForTerminalHangup } from '../../lib/terminal/hangup.ts';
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

export interface ServiceSignals extends StopSignals {
  /** Says where to log each SIGHUP. The handlers are installed before there is a logger. */
  logTo(log: Logger): void;
}

/**
 * Installs the handlers of a program that runs until it is stopped. SIGHUP makes it read its certificates and secrets
 * again. If its terminal has closed, SIGHUP also stops it as SIGTERM does, since nobody could see or stop it otherwise.
 */
export function listenForServiceSignals(): ServiceSignals {
  const { first, second } = listenForStopSignals();
  let log: Logger | undefined;
  process.on('SIGHUP', () => {
    log?.info('received SIGHUP; reading the files of certificates, secrets and access rules again');
    reloadWatchedFiles();
  });
  allowExitWithoutTerminal();
  const hangup = new Promise<void>(watchForTerminalHangup).then(() => log?.warn('the terminal has closed'));
  return {
    first: Promise.race([first, hangup]),
    second,
    logTo(logger) {
      log = logger;
    },
  };
}
