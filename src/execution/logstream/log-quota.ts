import { coalesce } from '../../lib/async/coalesce.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatSize, SECOND } from '../../lib/units.ts';
import type { LogStore, LogSummary, SweepPolicy } from './log-store.ts';
import { hasStreamExpired } from './sweep.ts';

/** Sizes are in bytes and durations in milliseconds. app/config/limits.ts describes each limit. */
export interface LogLimits {
  /** The maximum size of one stream. */
  readonly logSize: number;
  /** The maximum size of all streams together. */
  readonly keptLogs: number;
  /** How long a stream is kept after its last change. */
  readonly logRetention: number;
  readonly actionTimeout: number;
  /** How long after its timeout an action may still report a result. */
  readonly leaseGrace: number;
}

/**
 * A sweep (the clean-up pass of sweep.ts) lists every stream, which is costly. It therefore frees space down to this fraction
 * of the quota, so that the next one is not needed soon.
 */
const SWEEP_TARGET_FRACTION = 0.8;
/** A sweep starts in the background at this fraction of the quota, so that a reservation seldom waits for one. */
const SWEEP_START_FRACTION = 0.95;
/** After a sweep that could not free enough, reservations fail for this long without starting another. */
const SWEEP_INTERVAL_WHEN_FULL = SECOND;

/** Keeps a log store within the limit `kept-logs`. */
export class LogQuota {
  /** The usage found by the last sweep, plus what this process has reserved since. */
  usedBytes = 0;
  /** Runs a sweep. Sweeps never overlap, and the callers that are waiting share the next one. */
  readonly sweep = coalesce(() => this.#sweep());
  readonly #store: LogStore;
  readonly #limits: LogLimits;
  readonly #clock: Clock;
  /** When a sweep last failed to free enough space. */
  #fullAt = Number.NEGATIVE_INFINITY;

  constructor(store: LogStore, limits: LogLimits, clock: Clock) {
    this.#store = store;
    this.#limits = limits;
    this.#clock = clock;
  }

  hasExpired(stream: LogSummary): boolean {
    return hasStreamExpired(stream, this.#getPolicy());
  }

  /** Charges `bytes` to the quota, sweeping first if needed. Throws RESOURCE_EXHAUSTED if they do not fit. */
  async reserve(bytes: number): Promise<void> {
    const { keptLogs } = this.#limits;
    if (this.usedBytes + bytes > keptLogs && this.#clock.now() >= this.#fullAt + SWEEP_INTERVAL_WHEN_FULL) {
      await this.sweep();
      if (this.usedBytes + bytes > keptLogs) this.#fullAt = this.#clock.now();
    }
    if (this.usedBytes + bytes > keptLogs) {
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `log storage is full: unfinished streams use all ${formatSize(keptLogs)} ` +
          '(raise it with --limit kept-logs=SIZE)',
      );
    }
    const sweepStart = keptLogs * SWEEP_START_FRACTION;
    // If this sweep fails, the one that a full quota forces reports the error.
    if (this.usedBytes <= sweepStart && this.usedBytes + bytes > sweepStart) this.sweep().catch(() => {});
    this.usedBytes += bytes;
  }

  async #sweep(): Promise<void> {
    const before = this.usedBytes;
    const used = await this.#store.sweep(this.#getPolicy());
    // Applying the difference keeps the reservations that were made during the sweep.
    this.usedBytes += used - before;
  }

  /** An unfinished stream is kept for at least as long as an action may run, because the action may print nothing. */
  #getPolicy(): SweepPolicy {
    const { logRetention, actionTimeout, leaseGrace, keptLogs } = this.#limits;
    const now = this.#clock.now();
    return {
      finishedCutoff: now - logRetention,
      unfinishedCutoff: now - Math.max(logRetention, actionTimeout + leaseGrace),
      targetBytes: keptLogs * SWEEP_TARGET_FRACTION,
    };
  }
}
