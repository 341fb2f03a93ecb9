import type { Clock } from '../../core/clock.ts';
import { MINUTE, SECOND } from '../../core/units.ts';
import { Contents } from './contents.ts';
import { decodeEntry, decodeStamp, type Entry, encodeEntry, encodeStamp } from './entry.ts';
import type { Tables, TableUsage } from './tables.ts';

export interface NewEntry extends Omit<Entry, 'stamp'> {
  readonly key: Buffer;
  /** The value's checksums, followed by the value if it has no file. */
  readonly contents: Buffer;
}

export interface Usage extends TableUsage {
  readonly fileBytes: number;
}

export interface EvictionQuota {
  readonly bytes: number;
  readonly entries: number;
}

interface Summary {
  readonly usage: Usage;
  readonly oldestStamp: number;
  lastInLine?: number;
}

const STAMPS_PER_MS = 1000;
const COARSEST_RENEWAL = MINUTE * STAMPS_PER_MS;
/** In a large store each rewrites a page of its own, on the event loop. */
const USES_PER_COMMIT = 5000;
const ALL_USES = Number.POSITIVE_INFINITY;
/** Where other processes commit too. */
const SUMMARY_LIFETIME = 100;
const NEXT_IN_LINE = 10_000;

/** Which values are stored, and in which order they were last used. */
export class Catalog {
  readonly #tables: Tables;
  readonly #contents: Contents;
  readonly #clock: Clock;
  /** Keys, as Latin-1, that were used since the last commit, in order of use. */
  readonly #used = new Set<string>();
  /** Keys that a commit in progress evicts. Readers still see them, but must not promise them to a client. */
  readonly #leaving = new Set<string>();
  #newestStamp = 0;
  /** Read from the tables on first use after each commit. */
  #summary: Summary | undefined;

  readonly #isShared: boolean;
  #summarizedAt = 0;
  #lookedAt = 0;
  /** Set by a use of what another process, which knows nothing of that use, might soon evict. */
  hasUrgentUses = false;

  constructor(tables: Tables, clock: Clock, isShared = false) {
    this.#isShared = isShared;
    this.#tables = tables;
    this.#contents = new Contents(tables.contents);
    this.#clock = clock;
    this.#findNewest();
  }

  get usage(): Usage {
    return this.#summarize().usage;
  }

  get unsavedUses(): number {
    return this.#used.size;
  }

  /** Comes before each run of look-ups, which then see what other processes have committed. With `exactly`, so does `usage`. */
  refresh(exactly = false): void {
    this.#lookedAt = this.#now();
    if (!this.#isShared) return;
    this.#tables.renewView();
    if (exactly || performance.now() - this.#summarizedAt > SUMMARY_LIFETIME) this.#summary = undefined;
  }

  /** Looks a key up, and counts that as a use. */
  use(key: Buffer): Entry | undefined {
    const entry = this.#get(key);
    return entry && this.#noteUse(key, entry.stamp) ? entry : undefined;
  }

  /** The same, for whoever only asks whether it is there. */
  touch(key: Buffer): boolean {
    const bytes = this.#tables.entries.getBinaryFast(key);
    return bytes !== undefined && this.#noteUse(key, decodeStamp(bytes));
  }

  get longestIdleTime(): number {
    return this.usage.entries > 0 ? Math.max(0, this.#clock.now() - this.#summarize().oldestStamp / STAMPS_PER_MS) : 0;
  }

  contents(id: string): Buffer | undefined {
    return this.#contents.get(id);
  }

  hasContents(id: string): boolean {
    return this.#contents.has(id);
  }

  /** Milliseconds since an entry was last used. */
  idleTime({ stamp }: Entry): number {
    return Math.max(0, this.#clock.now() - stamp / STAMPS_PER_MS);
  }

  /** A number that no earlier opening has had. It follows the clock, so that holds even after a lost index. */
  beginRun(): Promise<number> {
    return this.#commit(() => {
      const run = Math.max((this.#tables.counters.get('run') ?? 0) + 1, Math.floor(this.#clock.now() / SECOND));
      this.#tables.counters.putSync('run', run);
      return run;
    });
  }

  /** Returns the entries that these replaced. */
  insert(added: readonly NewEntry[]): Promise<Entry[]> {
    return this.#commit(() =>
      added.flatMap(({ key, contents, id, size, fileBytes }) => {
        const replaced = this.#get(key);
        if (replaced) this.#delete(key, replaced);
        this.#contents.put(id, contents);
        this.#stamp(key, { id, size, fileBytes });
        this.#addFileBytes(fileBytes);
        return replaced ?? [];
      }),
    );
  }

  /** Removes a key, unless it has had a new value since `id` was its. */
  remove(key: Buffer, id: string): Promise<void> {
    return this.#commit(() => {
      const entry = this.#get(key);
      if (entry?.id === id) this.#delete(key, entry);
    });
  }

  /** Removes the least recently used entries. `victims` is filled even if the commit then fails. */
  async evict(quota: EvictionQuota, victims: Entry[]): Promise<void> {
    try {
      await this.#commit(() => {
        let bytes = 0;
        for (const { key: stamp, value: key } of [...this.#tables.recency.getRange({ limit: quota.entries })]) {
          if (bytes >= quota.bytes) break;
          this.#tables.recency.removeSync(stamp);
          const entry = this.#get(key);
          if (!entry) continue;
          this.#leaving.add(key.toString('latin1'));
          this.#delete(key, entry);
          victims.push(entry);
          bytes += entry.fileBytes || entry.size;
        }
      }, ALL_USES);
    } finally {
      this.#leaving.clear();
    }
  }

  /** With `always`, it also waits for uses that a commit in progress has taken. */
  async saveUses(always = false): Promise<void> {
    this.hasUrgentUses = false;
    if (always) return this.#commit(() => {}, ALL_USES);
    for (let left = this.#used.size; left > 0 && this.#used.size > 0; left -= USES_PER_COMMIT)
      await this.#commit(() => {});
  }

  /** A commit saves uses first. Eviction's saves them all, so that it never takes what a client was just promised. */
  async #commit<T>(change: () => T, maxUses = USES_PER_COMMIT): Promise<T> {
    try {
      return await this.#tables.change(() => {
        if (this.#isShared) this.#findNewest();
        this.#renewUsed(maxUses);
        return change();
      });
    } finally {
      this.#summary = undefined;
    }
  }

  /** False for a key that is being evicted. */
  #noteUse(key: Buffer, stamp: number): boolean {
    if (this.#leaving.size > 0 && this.#leaving.has(key.toString('latin1'))) return false;
    // An entry among the newest hundredth, by time, is far from eviction; renewing it would only cost a write.
    const now = this.#lookedAt;
    const span = now - this.#summarize().oldestStamp;
    if (now - stamp < Math.min(COARSEST_RENEWAL, span / 100)) return true;
    const name = key.toString('latin1');
    this.#used.delete(name);
    this.#used.add(name);
    this.hasUrgentUses ||= this.#isShared && (now - stamp > span / 2 || stamp <= this.#lastInLine());
    return true;
  }

  /** The stamp of the last entry that a burst of evictions might reach, however recent that is. */
  #lastInLine(): number {
    const summary = this.#summarize();
    if (summary.lastInLine === undefined) {
      const offset = Math.min(summary.usage.entries >> 1, NEXT_IN_LINE);
      const [stamp] = this.#tables.recency.getKeys({ offset, limit: 1 });
      summary.lastInLine = stamp ? decodeStamp(stamp) : 0;
    }
    return summary.lastInLine;
  }

  #findNewest(): void {
    const [newest] = this.#tables.recency.getKeys({ reverse: true, limit: 1 });
    this.#newestStamp = Math.max(this.#newestStamp, newest ? decodeStamp(newest) : 0);
  }

  #renewUsed(maxCount: number): void {
    let left = maxCount;
    for (const name of this.#used) {
      if (left-- === 0) return;
      this.#used.delete(name);
      const key = Buffer.from(name, 'latin1');
      const entry = this.#get(key);
      if (!entry) continue;
      this.#tables.recency.removeSync(encodeStamp(entry.stamp));
      this.#stamp(key, entry);
    }
  }

  #get(key: Buffer): Entry | undefined {
    const bytes = this.#tables.entries.getBinaryFast(key);
    return bytes && decodeEntry(bytes);
  }

  #stamp(key: Buffer, { id, size, fileBytes }: Omit<Entry, 'stamp'>): void {
    const stamp = this.#now() + 1;
    this.#newestStamp = stamp;
    this.#tables.entries.putSync(key, encodeEntry({ stamp, id, size, fileBytes }));
    this.#tables.recency.putSync(encodeStamp(stamp), key);
  }

  #delete(key: Buffer, entry: Entry): void {
    this.#tables.entries.removeSync(key);
    this.#contents.remove(entry.id);
    this.#tables.recency.removeSync(encodeStamp(entry.stamp));
    this.#addFileBytes(-entry.fileBytes);
  }

  #fileBytes(): number {
    return this.#tables.counters.get('fileBytes') ?? 0;
  }

  #addFileBytes(bytes: number): void {
    if (bytes !== 0) this.#tables.counters.putSync('fileBytes', this.#fileBytes() + bytes);
  }

  /** Never runs backwards, whatever the clock does. */
  #now(): number {
    return Math.max(this.#clock.now() * STAMPS_PER_MS, this.#newestStamp);
  }

  #summarize(): Summary {
    if (!this.#summary) {
      const [oldest] = this.#tables.recency.getKeys({ limit: 1 });
      const usage = { ...this.#tables.usage(), fileBytes: this.#fileBytes() };
      this.#summarizedAt = performance.now();
      this.#summary = { usage, oldestStamp: oldest ? decodeStamp(oldest) : this.#newestStamp };
    }
    return this.#summary;
  }
}
