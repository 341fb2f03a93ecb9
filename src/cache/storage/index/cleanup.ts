import { splitIntoBatches } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { BlobIndexEntry, BlobIndexUsage } from './blob-index.ts';
import type { IndexedStore } from './indexed-store.ts';

export interface CleanupPolicy {
  /** Cleanup starts when either measure passes `high`, and goes on until both are at `low` or under. */
  readonly high: BlobIndexUsage;
  readonly low: BlobIndexUsage;
  /** The bytes that are deleted in one step. */
  readonly batchBytes: number;
  /** A blob that was used this recently stays, however full the store is. */
  readonly onlyIfUnusedForMs: number;
  /** Blobs of this size or more go after this long unused, however empty the store is. */
  readonly large?: { readonly size: number; readonly lifetimeMs: number };
}

export interface CleanupOptions {
  readonly dryRun?: boolean;
  readonly clock: Clock;
  readonly signal?: AbortSignal;
  /** For each blob that goes for lack of room, with the time since its last use. */
  readonly onEviction?: (idleMs: number) => void;
}

export interface CleanupReport {
  readonly before: BlobIndexUsage;
  /** What was deleted, or in a dry run would have been. */
  readonly deleted: BlobIndexUsage;
  /** Of the blob that had been used most lately among those that went for lack of room. */
  readonly shortestIdleMs?: number;
  /** True if the store is still over its low watermark, because all that is left was used too lately. */
  readonly stuck: boolean;
}

const PAGE_SIZE = 500;

/** One pass of cleanup. Any number may run at once, beside uploads, and one may die at any point. */
export async function runCleanup(
  store: IndexedStore,
  policy: CleanupPolicy,
  options: CleanupOptions,
): Promise<CleanupReport> {
  const pass = new CleanupPass(store, policy, options);
  const before = await store.index.usage();
  if (!options.dryRun) await pass.finishAbandoned();
  if (policy.large) await pass.expireLarge(policy.large);
  const stuck = exceeds(await pass.usage(), policy.high) && !(await pass.shrink());
  return { before, deleted: pass.deleted, shortestIdleMs: pass.shortestIdleMs, stuck };
}

class CleanupPass {
  deleted: BlobIndexUsage = { bytes: 0, count: 0 };
  shortestIdleMs: number | undefined;
  readonly #store: IndexedStore;
  readonly #policy: CleanupPolicy;
  readonly #options: CleanupOptions;
  readonly #startedAt: number;

  constructor(store: IndexedStore, policy: CleanupPolicy, options: CleanupOptions) {
    this.#store = store;
    this.#policy = policy;
    this.#options = options;
    this.#startedAt = options.clock.now();
  }

  /** Asked anew each time, so that two cleaners stop at the watermark together and do not each delete the excess. */
  async usage(): Promise<BlobIndexUsage> {
    const usage = await this.#store.index.usage();
    return this.#options.dryRun ? subtractUsage(usage, this.deleted) : usage;
  }

  async finishAbandoned(): Promise<void> {
    while ((await this.#store.purge(await this.#store.index.tombstoneAbandoned(PAGE_SIZE))).length > 0) {
      this.#options.signal?.throwIfAborted();
    }
  }

  async expireLarge({ lifetimeMs }: { lifetimeMs: number }): Promise<void> {
    const before = this.#startedAt - lifetimeMs;
    for (let skip = 0; ; ) {
      const entries = await this.#store.index.listOldest(before, { skip, limit: PAGE_SIZE });
      if (entries.length === 0) return;
      const large = entries.filter((entry) => this.#hasExpired(entry));
      await this.#delete(large, before);
      skip += entries.length - (this.#options.dryRun ? 0 : large.length);
    }
  }

  /** Returns whether it reached the low watermark. */
  async shrink(): Promise<boolean> {
    const { low, batchBytes, onlyIfUnusedForMs } = this.#policy;
    const before = this.#startedAt - onlyIfUnusedForMs;
    for (let skip = 0, usage = await this.usage(); exceeds(usage, low); usage = await this.usage()) {
      const entries = await this.#store.index.listOldest(before, { skip, limit: PAGE_SIZE });
      const [batch] = splitIntoBatches(entries, {
        maxCount: PAGE_SIZE,
        maxBytes: batchBytes,
        getSize: ({ digest }) => digest.size,
      });
      if (!batch) return false;
      const victims: BlobIndexEntry[] = [];
      // A dry run still sees the large blobs that it has counted already.
      for (const entry of batch.filter((entry) => !this.#hasExpired(entry) || !this.#options.dryRun)) {
        if (!exceeds(usage, low)) break;
        victims.push(entry);
        usage = subtractUsage(usage, { bytes: entry.digest.size, count: 1 });
        this.shortestIdleMs = this.#startedAt - entry.accessTime;
      }
      const deleted = new Set((await this.#delete(victims, before)).map(formatDigest));
      for (const { digest, accessTime } of victims) {
        if (deleted.has(formatDigest(digest))) this.#options.onEviction?.(this.#startedAt - accessTime);
      }
      if (this.#options.dryRun) skip += batch.length;
    }
    return true;
  }

  #hasExpired({ digest, accessTime }: BlobIndexEntry): boolean {
    const { large } = this.#policy;
    return large !== undefined && digest.size >= large.size && accessTime < this.#startedAt - large.lifetimeMs;
  }

  async #delete(entries: readonly BlobIndexEntry[], before: number): Promise<Digest[]> {
    this.#options.signal?.throwIfAborted();
    const last = entries.at(-1);
    if (!last) return [];
    const chosen = entries.map(({ digest }) => digest);
    // One that has been used since it was chosen is spared.
    const unusedSince = Math.min(before, last.accessTime + 1);
    const deleted = this.#options.dryRun
      ? chosen
      : await this.#store.purge(await this.#store.index.tombstone(chosen, unusedSince));
    const bytes = deleted.reduce((sum, { size }) => sum + size, 0);
    this.deleted = { bytes: this.deleted.bytes + bytes, count: this.deleted.count + deleted.length };
    return deleted;
  }
}

function exceeds(usage: BlobIndexUsage, watermark: BlobIndexUsage): boolean {
  return usage.bytes > watermark.bytes || usage.count > watermark.count;
}

function subtractUsage(usage: BlobIndexUsage, part: BlobIndexUsage): BlobIndexUsage {
  return { bytes: usage.bytes - part.bytes, count: usage.count - part.count };
}
