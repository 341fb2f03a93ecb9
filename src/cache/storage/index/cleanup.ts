import { splitIntoBatches } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { BlobIndexEntry, BlobIndexUsage } from './blob-index.ts';
import type { IndexedStore } from './indexed-store.ts';

export interface CleanupPolicy {
  /** The watermarks. Cleanup starts when the size or the count exceeds `high`, and stops when neither exceeds `low`. */
  readonly high: BlobIndexUsage;
  readonly low: BlobIndexUsage;
  /** How many bytes to delete in one batch. */
  readonly batchBytes: number;
  /** A blob that was accessed within this time is not evicted to free space, however full the store is. */
  readonly onlyIfUnusedForMs: number;
  /** Blobs of at least `size` expire `lifetimeMs` after their last access, even if the store is not full. */
  readonly large?: { readonly size: number; readonly lifetimeMs: number };
}

export interface CleanupOptions {
  readonly dryRun?: boolean;
  readonly clock: Clock;
  readonly signal?: AbortSignal;
  /** Called for each blob that is evicted to free space, with the time since its last access. */
  readonly onEviction?: (idleMs: number) => void;
}

export interface CleanupReport {
  /** The index's usage when the pass started. */
  readonly before: BlobIndexUsage;
  /** What was deleted, or what a dry run would have deleted. */
  readonly deleted: BlobIndexUsage;
  /** The shortest time since last access among the blobs that were evicted to free space. */
  readonly shortestIdleMs?: number;
  /** True if the store could not reach its low watermark, because the remaining blobs were accessed too recently. */
  readonly stuck: boolean;
}

const PAGE_SIZE = 500;

/**
 * Runs one cleanup pass: finishes work that crashes left, expires large blobs, and then evicts the least recently used.
 * Passes may run concurrently with each other and with uploads, and it is safe to kill one at any point.
 */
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

  /** Queries the index every time, so that concurrent cleaners see each other's deletes and stop at the watermark. */
  async usage(): Promise<BlobIndexUsage> {
    const usage = await this.#store.index.usage();
    return this.#options.dryRun ? subtractUsage(usage, this.deleted) : usage;
  }

  /** Deletes the blobs and index entries that crashed cleaners and uploads left half done. */
  async finishAbandoned(): Promise<void> {
    // `purge` deletes the blobs that it is given and their index entries, and returns the same digests.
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
      // Deleted entries drop out of the list, so the next page skips only those that remain.
      skip += entries.length - (this.#options.dryRun ? 0 : large.length);
    }
  }

  /** Evicts the least recently used blobs. Returns whether it reached the low watermark. */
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
      // A dry run deletes nothing, so it must skip the large blobs that `expireLarge` has already counted.
      const candidates = this.#options.dryRun ? batch.filter((entry) => !this.#hasExpired(entry)) : batch;
      for (const entry of candidates) {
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

  /**
   * Deletes entries, which must be sorted oldest first, and their objects. An entry that has been accessed at or after
   * `accessCutoff` is kept. Returns the digests that were deleted.
   */
  async #delete(entries: readonly BlobIndexEntry[], accessCutoff: number): Promise<Digest[]> {
    this.#options.signal?.throwIfAborted();
    const last = entries.at(-1);
    if (!last) return [];
    const chosen = entries.map(({ digest }) => digest);
    // The index tombstones (marks for deletion) only entries that were last accessed before this time. That spares a
    // blob that has been accessed since it was listed.
    const unusedSince = Math.min(accessCutoff, last.accessTime + 1);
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
