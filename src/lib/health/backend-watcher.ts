import { Notifier, sleep } from '../async/notifier.ts';
import type { Clock } from '../clock.ts';
import type { Logger } from '../telemetry/log.ts';
import { formatDuration, MINUTE, SECOND } from '../units.ts';
import { type BackendReport, type CheckedBackend, formatBackendFailure, formatFault } from './backend-check.ts';
import { BackendChecker } from './backend-checker.ts';

const PING_INTERVAL = 15 * SECOND;
/** The pause after each check, which bounds the load that failed calls and `kiln doctor` can put on a backend. */
const MIN_PAUSE = SECOND / 2;
const MAX_RETRY_PAUSE = 5 * SECOND;
/** A backend that keeps failing and recovering is logged at most this often. */
export const BACKEND_LOG_INTERVAL = 10 * SECOND;
const REMINDER_INTERVAL = 5 * MINUTE;

export interface BackendWatcherOptions {
  readonly clock: Clock;
  readonly log: Logger;
  readonly onReport: (report: BackendReport) => void;
}

/**
 * Checks one backend until it is disposed of, and logs its failures and recoveries. A healthy backend is only pinged.
 * The full check runs at the start, on request, and for as long as the backend fails.
 */
export class BackendWatcher implements AsyncDisposable {
  /** The outcome of the latest check. It is undefined until the first has ended. */
  report: BackendReport | undefined;
  readonly #checker: BackendChecker;
  readonly #options: BackendWatcherOptions;
  readonly #stop = new AbortController();
  readonly #wake = new Notifier();
  readonly #loggedWarnings = new Set<string>();
  #running: Promise<void> | undefined;
  /** The full check that has been asked for, and has not begun. */
  #requested: { readonly done: Promise<void>; readonly finish: () => void } | undefined;
  #failingSince: number | undefined;
  #loggedAt = Number.NEGATIVE_INFINITY;

  constructor(backend: CheckedBackend, options: BackendWatcherOptions) {
    this.#checker = new BackendChecker(backend, options.clock);
    this.#options = options;
  }

  /** Resolves when a full check that began after this call has ended. The first call starts the watching. */
  checkSoon(): Promise<void> {
    if (this.#stop.signal.aborted) return Promise.resolve();
    if (!this.#requested) {
      let finish = (): void => {};
      const done = new Promise<void>((resolve) => (finish = resolve));
      this.#requested = { done, finish };
    }
    const { done } = this.#requested;
    this.#wake.notify();
    this.#running ??= this.#watch();
    return done;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.#running;
    this.#requested?.finish();
  }

  async #watch(): Promise<void> {
    const { clock } = this.#options;
    const { signal } = this.#stop;
    for (;;) {
      // The pause grows with the length of an outage.
      const failingMs = this.#failingSince === undefined ? undefined : clock.now() - this.#failingSince;
      await this.#wake.wait(
        clock,
        failingMs === undefined ? PING_INTERVAL : Math.min(failingMs / 4, MAX_RETRY_PAUSE),
        signal,
      );
      if (signal.aborted) return;
      const requested = this.#requested;
      this.#requested = undefined;
      const report = await this.#checker.run(requested || failingMs !== undefined ? 'check' : 'ping', signal);
      if (!signal.aborted) this.#record(report);
      requested?.finish();
      await sleep(clock, MIN_PAUSE, signal);
    }
  }

  #record(report: BackendReport): void {
    const { clock, log, onReport } = this.#options;
    const now = clock.now();
    const since = this.#failingSince;
    const isOutageLogged = since !== undefined && this.#loggedAt >= since;
    this.report = report;
    this.#failingSince = report.failure && (since ?? now);
    if (!report.failure) {
      if (isOutageLogged) log.info(`${report.name} works again, after ${formatDuration(now - since)}`);
    } else if (now - this.#loggedAt >= (isOutageLogged ? REMINDER_INTERVAL : BACKEND_LOG_INTERVAL)) {
      this.#loggedAt = now;
      log.error(formatBackendFailure(report, report.failure));
    }
    for (const warning of report.warnings) {
      // The advice is a fixed text, whereas the detail may hold a request's id.
      const key = warning.fix ?? '';
      if (!this.#loggedWarnings.has(key)) log.warn(`${report.name}: ${formatFault(warning)}`);
      this.#loggedWarnings.add(key);
    }
    onReport(report);
  }
}
