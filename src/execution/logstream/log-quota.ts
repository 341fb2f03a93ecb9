import { excluding, splitIntoBatches } from '../../lib/async/batches.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatSize, KiB, SECOND } from '../../lib/units.ts';
import type { LogStore, LogSummary } from './log-store.ts';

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

/** Each stream is charged this much on top of its length, so the quota also bounds the number of streams. */
export const STREAM_OVERHEAD = 4 * KiB;
/**
 * A sweep (the clean-up pass below) lists every stream, which is costly. It therefore frees space down to this fraction
 * of the quota, so that the next one is not needed soon.
 */
const SWEEP_TARGET_FRACTION = 0.8;
/** After a sweep that could not free enough, reservations fail for this long without starting another. */
const SWEEP_INTERVAL_WHEN_FULL = SECOND;

/**
 * Keeps a log store within the limit `kept-logs`. A sweep removes expired streams, and then the oldest finished ones if
 * space is still short. It never removes an unfinished stream that has not expired.
 */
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

  /** An unfinished stream is kept for at least as long as an action may run, because the action may print nothing. */
  hasExpired({ finished, changedAt }: LogSummary): boolean {
    const { logRetention, actionTimeout, leaseGrace } = this.#limits;
    return this.#clock.now() >= changedAt + Math.max(logRetention, finished ? 0 : actionTimeout + leaseGrace);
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
    this.usedBytes += bytes;
  }

  async #sweep(): Promise<void> {
    const before = this.usedBytes;
    const streams = await this.#store.list();
    const getChargedSize = ({ length }: LogSummary): number => length + STREAM_OVERHEAD;
    const toRemove = streams.filter((stream) => this.hasExpired(stream));
    const unexpired = excluding(streams, toRemove);
    let used = unexpired.reduce((sum, stream) => sum + getChargedSize(stream), 0);
    for (const stream of unexpired.filter(({ finished }) => finished).sort((a, b) => a.changedAt - b.changedAt)) {
      if (used <= this.#limits.keptLogs * SWEEP_TARGET_FRACTION) break;
      toRemove.push(stream);
      used -= getChargedSize(stream);
    }
    for (const batch of splitIntoBatches(toRemove, { maxCount: 200 })) {
      await this.#store.remove(batch.map(({ id }) => id));
    }
    // Applying the difference keeps the reservations that were made during the sweep.
    this.usedBytes += used - before;
  }
}
