import type { Clock } from '../../../../lib/clock.ts';
import { MINUTE } from '../../../../lib/units.ts';

export interface AccessClockOptions {
  readonly clock: Clock;
  /** The store's size in bytes. */
  readonly capacity: number;
  /** How long after its last access clients expect a blob to remain. */
  readonly retentionMs: number;
  /** The latest access time that is recorded in the store, in milliseconds since the Unix epoch. */
  readonly latest: number;
}

const TICKS_PER_CAPACITY = 512;
const TICKS_PER_RETENTION = 100;

/**
 * A coarse clock for access times, so that a hot value's time is rewritten at most once a tick. It ticks after a minute
 * or 1/100 of the retention time, whichever is shorter, or sooner once 1/512 of the store has been written. That keeps
 * a tick small beside the time that a value stays in the store. It never goes backwards, even if the system clock does.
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
    // The absolute value makes a jump backwards of the system clock cause a tick too.
    if (Math.abs(this.#clock.now() - this.#tickedAt) >= this.#tickMs) this.tick();
    return this.#time;
  }

  /** Returns the access time of a value that has been unused for `idleMs`. */
  fromIdleTime(idleMs: number): number {
    return Math.floor(this.#clock.now() - idleMs);
  }

  /** Counts a write toward the next tick, and returns the access time for the new value. */
  recordWrite(bytes: number): number {
    const time = this.now();
    this.#bytesSinceTick += bytes;
    if (this.#bytesSinceTick >= this.#tickBytes) this.tick();
    return time;
  }

  /** Advances the clock, so that every later access is more recent than every earlier one. */
  tick(): void {
    this.#tickedAt = this.#clock.now();
    this.#time = Math.max(Math.floor(this.#tickedAt), this.#time + 1);
    this.#bytesSinceTick = 0;
  }
}
