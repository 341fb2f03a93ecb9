import type { Clock } from '../../../../lib/clock.ts';
import { MINUTE } from '../../../../lib/units.ts';

export interface UseClockOptions {
  readonly clock: Clock;
  readonly capacity: number;
  readonly retentionMs: number;
  /** The latest time of use in the store. */
  readonly latest: number;
}

const CAPACITY_STEPS = 512;
const RETENTION_STEPS = 100;

/**
 * Gives the time that a use is recorded with. It moves in steps, so that a value in constant use is renewed only once in
 * each: after a minute, or sooner if a small part of the store has been written. It never goes back, whatever the
 * system's clock does.
 */
export class UseClock {
  readonly #clock: Clock;
  readonly #stepMs: number;
  readonly #stepBytes: number;
  #time: number;
  #steppedAt = 0;
  #written = 0;

  constructor({ clock, capacity, retentionMs, latest }: UseClockOptions) {
    this.#clock = clock;
    this.#stepMs = Math.min(MINUTE, retentionMs / RETENTION_STEPS);
    this.#stepBytes = capacity / CAPACITY_STEPS;
    this.#time = latest;
    this.step();
  }

  now(): number {
    if (Math.abs(this.#clock.now() - this.#steppedAt) >= this.#stepMs) this.step();
    return this.#time;
  }

  /** Counts a new value of this size, and returns its time of use. */
  noteWrite(bytes: number): number {
    const time = this.now();
    this.#written += bytes;
    if (this.#written >= this.#stepBytes) this.step();
    return time;
  }

  /** Makes every later use more recent than every earlier one. */
  step(): void {
    this.#steppedAt = this.#clock.now();
    this.#time = Math.max(Math.floor(this.#steppedAt), this.#time + 1);
    this.#written = 0;
  }
}
