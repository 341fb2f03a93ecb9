import { excluding, splitIntoBatches } from '../../lib/async/batches.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatSize, KiB, SECOND } from '../../lib/units.ts';
import type { LogStore, LogSummary } from './log-store.ts';

/** Sizes are in bytes and durations in milliseconds. config/limits.ts says what each is for. */
export interface LogLimits {
  readonly logSize: number;
  readonly keptLogs: number;
  readonly logRetention: number;
  readonly actionTimeout: number;
  readonly leaseGrace: number;
}

/** What a stream counts for besides its bytes, which bounds the number of them. */
export const STREAM_OVERHEAD = 4 * KiB;
/** Making room takes a look at every stream, so it makes enough for a while. */
const SWEEP_TARGET_FRACTION = 0.8;
const SWEEP_INTERVAL_WHEN_FULL = SECOND;

/** Keeps a store within its size: streams expire, and to make room the oldest finished ones go early. */
export class LogQuota {
  /** As of the last sweep, with what this process has added since. */
  usedBytes = 0;
  readonly sweep = coalesce(() => this.#sweep());
  readonly #store: LogStore;
  readonly #limits: LogLimits;
  readonly #clock: Clock;
  #fullAt = Number.NEGATIVE_INFINITY;

  constructor(store: LogStore, limits: LogLimits, clock: Clock) {
    this.#store = store;
    this.#limits = limits;
    this.#clock = clock;
  }

  /** An action may be silent for as long as it may run, and its streams must outlast that. */
  hasExpired({ finished, changedAt }: LogSummary): boolean {
    const { logRetention, actionTimeout, leaseGrace } = this.#limits;
    return this.#clock.now() >= changedAt + Math.max(logRetention, finished ? 0 : actionTimeout + leaseGrace);
  }

  async reserve(bytes: number): Promise<void> {
    const { keptLogs } = this.#limits;
    if (this.usedBytes + bytes > keptLogs && this.#clock.now() >= this.#fullAt + SWEEP_INTERVAL_WHEN_FULL) {
      await this.sweep();
      if (this.usedBytes + bytes > keptLogs) this.#fullAt = this.#clock.now();
    }
    if (this.usedBytes + bytes > keptLogs) {
      const message = `unfinished log streams fill the ${formatSize(keptLogs)} that there is (the limit kept-logs)`;
      throw new KilnError(Code.RESOURCE_EXHAUSTED, message);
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
    for (const batch of splitIntoBatches(toRemove, { maxCount: 200 }))
      await this.#store.remove(batch.map(({ id }) => id));
    this.usedBytes += used - before;
  }
}
