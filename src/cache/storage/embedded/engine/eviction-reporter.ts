import type { Clock } from '../../../../lib/clock.ts';
import type { Telemetry } from '../../../../lib/telemetry/telemetry.ts';
import { formatDuration, formatSize, MINUTE } from '../../../../lib/units.ts';
import { createEvictionRecorder } from '../../eviction-metrics.ts';

export interface RetentionOptions {
  readonly maxSize: number;
  /** How long after its last access clients expect a blob to remain. */
  readonly retentionMs: number;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
}

const WARNING_INTERVAL = MINUTE;

/** Counts evictions, and warns when a value is evicted less than `retentionMs` after its last access. */
export class EvictionReporter {
  readonly #options: RetentionOptions;
  readonly #record: (idleMs: number) => void;
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(options: RetentionOptions) {
    this.#options = options;
    this.#record = createEvictionRecorder(options.telemetry.metrics, options.retentionMs);
  }

  report(accessTime: number): void {
    const { retentionMs, maxSize, clock, telemetry } = this.#options;
    const now = clock.now();
    const idleMs = Math.max(0, now - accessTime);
    this.#record(idleMs);
    if (idleMs >= retentionMs || now - this.#warnedAt < WARNING_INTERVAL) return;
    this.#warnedAt = now;
    telemetry.log.warn(
      `the cache is too small: it evicted data that was used ${formatDuration(idleMs)} ago, but builds expect it ` +
        `to last ${formatDuration(retentionMs)}. Raise --max-size (currently ${formatSize(maxSize)}) or free disk space`,
    );
  }
}
