import { raceAbort } from '../async/on-abort.ts';
import { type Clock, withTimeout } from '../clock.ts';
import { Code, hasCode } from '../errors.ts';
import { SECOND } from '../units.ts';
import { type BackendFault, type BackendReport, type CheckedBackend, toBackendFault } from './backend-check.ts';

/** A backend that takes longer than this over a check counts as failing. */
export const BACKEND_CHECK_TIMEOUT = 15 * SECOND;

/** Runs one backend's checks, each with a deadline. */
export class BackendChecker {
  readonly #backend: CheckedBackend;
  readonly #clock: Clock;
  /** A call to a hung mount cannot be cancelled. Later checks wait for it, so that such calls do not pile up. */
  #unfinished: Promise<unknown> = Promise.resolve();
  #warnings: readonly BackendFault[] = [];

  constructor(backend: CheckedBackend, clock: Clock) {
    this.#backend = backend;
    this.#clock = clock;
  }

  /** Never throws. The report of a ping repeats the warnings of the last full check. */
  async run(depth: 'ping' | 'check', stop?: AbortSignal): Promise<BackendReport> {
    const { kind, name, users } = this.#backend;
    try {
      await withTimeout(this.#clock, BACKEND_CHECK_TIMEOUT, stop, async (signal) => {
        await raceAbort(this.#unfinished, signal);
        const running =
          depth === 'check' ? this.#backend.check(signal) : this.#backend.ping(signal).then(() => this.#warnings);
        this.#unfinished = running.catch(() => {});
        this.#warnings = await raceAbort(running, signal);
      });
      return { kind, name, users, warnings: this.#warnings };
    } catch (error) {
      const failure = hasCode(error, Code.DEADLINE_EXCEEDED)
        ? {
            detail: error.message,
            fix: 'check its address, that no firewall is in the way, and that it is not overloaded',
          }
        : toBackendFault(error);
      return { kind, name, users, failure, warnings: [] };
    }
  }
}
