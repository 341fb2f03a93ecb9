import type { Clock } from '../../core/clock.ts';
import { Code, hasCode } from '../../core/errors.ts';
import { formatDuration, formatSize, MINUTE } from '../../core/units.ts';
import type { Telemetry } from '../../telemetry/telemetry.ts';
import { evictionRecorder } from '../evictions.ts';
import type { Catalog } from './catalog.ts';
import type { Entry } from './entry.ts';
import type { ValueFiles } from './value-files.ts';

export interface EvictorOptions {
  maxSize: number;
  /** How long clients count on a blob after its last use. */
  retentionMs: number;
  clock: Clock;
  telemetry: Telemetry;
}

/** Keeps one batch's share of a commit to a few milliseconds. */
const ENTRIES_PER_BATCH = 1000;
const WARNING_INTERVAL = MINUTE;

/** Evicts the least recently used values a batch at a time, and says so when that is too soon. */
export class Evictor {
  readonly #catalog: Catalog;
  readonly #files: ValueFiles;
  readonly #options: EvictorOptions;
  readonly #record: (idleMs: number) => void;
  #running: Promise<number> | undefined;
  #removing = 0;
  #lastWarning = Number.NEGATIVE_INFINITY;

  constructor(catalog: Catalog, files: ValueFiles, options: EvictorOptions) {
    this.#catalog = catalog;
    this.#files = files;
    this.#options = options;
    this.#record = evictionRecorder(options.telemetry.metrics, options.retentionMs);
  }

  /** The disk space of files that the catalog has dropped, and that are still being removed. */
  get removing(): number {
    return this.#removing;
  }

  /** Evicts up to a hundredth of the store, or joins the batch in progress. Resolves to the number evicted. */
  evictBatch(): Promise<number> {
    this.#running ??= this.#evict().finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  async idle(): Promise<void> {
    await this.#running?.catch(() => {});
  }

  async #evict(): Promise<number> {
    const victims: Entry[] = [];
    const quota = { bytes: this.#options.maxSize / 100, entries: ENTRIES_PER_BATCH };
    try {
      await this.#catalog.evict(quota, victims);
    } catch (error) {
      // A disk with no room even for this commit: delete the files first, which makes some.
      if (!hasCode(error, Code.RESOURCE_EXHAUSTED, Code.UNAVAILABLE)) throw error;
      await this.#removeFiles(victims.splice(0));
      await this.#catalog.evict(quota, victims);
    }
    await this.#removeFiles(victims);
    this.#report(victims);
    return victims.length;
  }

  async #removeFiles(victims: readonly Entry[]): Promise<void> {
    this.#removing = victims.reduce((sum, { fileBytes }) => sum + fileBytes, 0);
    try {
      await this.#files.remove(victims.filter(({ fileBytes }) => fileBytes > 0).map(({ id }) => id));
    } finally {
      this.#removing = 0;
    }
  }

  #report(victims: readonly Entry[]): void {
    const { retentionMs, maxSize, clock, telemetry } = this.#options;
    const idleTimes = victims.map((entry) => this.#catalog.idleTime(entry));
    for (const idle of idleTimes) this.#record(idle);
    const early = idleTimes.filter((idle) => idle < retentionMs);
    if (early.length === 0 || clock.now() - this.#lastWarning < WARNING_INTERVAL) return;
    this.#lastWarning = clock.now();
    telemetry.log.warn(
      `the cache is too small: it evicted data that was used ${formatDuration(Math.min(...early))} ago, and builds ` +
        `count on ${formatDuration(retentionMs)}. Raise --max-size (now ${formatSize(maxSize)}) or free disk space`,
    );
  }
}
