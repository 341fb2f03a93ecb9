import type { Clock } from '../../../../lib/clock.ts';
import { MINUTE } from '../../../../lib/units.ts';

export interface AccessClockOptions {
  readonly clock: Clock;
  readonly capacity: number;
  readonly retentionMs: number;
  /** The latest time of use in the store. */
  readonly latest: number;
}

const TICKS_PER_CAPACITY = 512;
const TICKS_PER_RETENTION = 100;

/**
 * Gives the time that a use is recorded with. It moves in steps, so that a value in constant use is renewed only once in
 * each: after a minute, or sooner if a small part of the store has been written. It never goes back, whatever the
 * system's clock does.
 */
export class AccessClock {
  readonly #clock: Clock;
  readonly #tickMs: number;
  readonly #tickBytes: number;
  #time: number;
  #tickedAt = 0;
  #bytesSinceTick = 0;

  constructor({ clock, capacity, retentionMs, latest }: AccessClockOptions) {
    this.#clock = clock;
    this.#tickMs = Math.min(MINUTE, retentionMs / TICKS_PER_RETENTION);
    this.#tickBytes = capacity / TICKS_PER_CAPACITY;
    this.#time = latest;
    this.tick();
  }

  now(): number {
    if (Math.abs(this.#clock.now() - this.#tickedAt) >= this.#tickMs) this.tick();
    return this.#time;
  }

  /** Counts a new value of this size, and returns its time of use. */
  recordWrite(bytes: number): number {
    const time = this.now();
    this.#bytesSinceTick += bytes;
    if (this.#bytesSinceTick >= this.#tickBytes) this.tick();
    return time;
  }

  /** Makes every later use more recent than every earlier one. */
  tick(): void {
    this.#tickedAt = this.#clock.now();
    this.#time = Math.max(Math.floor(this.#tickedAt), this.#time + 1);
    this.#bytesSinceTick = 0;
  }
}
