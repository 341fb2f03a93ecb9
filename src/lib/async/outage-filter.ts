import type { Clock } from '../clock.ts';
import { Code, hasCode } from '../errors.ts';
import { MINUTE } from '../units.ts';

const REMINDER_INTERVAL = 5 * MINUTE;

/**
 * Keeps a repeating task from filling the log while its database is down. Of a series of UNAVAILABLE errors it passes on
 * the first, and then one every few minutes. It passes on every other error.
 */
export class OutageFilter {
  readonly #clock: Clock;
  readonly #onError: (error: unknown) => void;
  #quietUntil = 0;

  constructor(clock: Clock, onError: (error: unknown) => void) {
    this.#clock = clock;
    this.#onError = onError;
  }

  /** Resolves to the result of one run of the task, or to undefined if it fails. */
  async watch<T>(run: Promise<T>): Promise<T | undefined> {
    try {
      const result = await run;
      this.#quietUntil = 0;
      return result;
    } catch (error) {
      if (hasCode(error, Code.UNAVAILABLE)) {
        if (this.#clock.now() < this.#quietUntil) return undefined;
        this.#quietUntil = this.#clock.now() + REMINDER_INTERVAL;
      }
      this.#onError(error);
      return undefined;
    }
  }
}
