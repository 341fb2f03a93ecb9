import { splitIntoBatches } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { BlobIndexEntry, BlobIndexUsage, EvictionBoundary } from './blob-index.ts';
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
/** A pass looks for the eviction boundary at most this often, since a busy store is never exactly at its watermark. */
const MAX_ROUNDS = 3;

/**
 * Runs one cleanup pass: finishes work that crashes left, expires large blobs, and then evicts the least recently used.
 * Passes may run concurrently with each other and with uploads, and it is safe to kill one at any point.
 */
export async function runCleanup(
  store: IndexedStore,
  policy: CleanupPolicy,
  options: CleanupOptions,
): Promise<CleanupReport> {
  const before = await store.index.usage();
  const pass = new CleanupPass(store, policy, options, before);
  if (!options.dryRun) await pass.finishAbandoned();
  if (policy.large) await pass.expireLarge(policy.large);
  const stuck = exceeds(pass.usage, policy.high) && !(await pass.shrink());
  return { before, deleted: pass.deleted, shortestIdleMs: pass.shortestIdleMs, stuck };
}

class CleanupPass {
  deleted: BlobIndexUsage = { bytes: 0, count: 0 };
  shortestIdleMs: number | undefined;
  /** The index's usage when it was last counted, less what this pass has deleted since. */
  usage: BlobIndexUsage;
  readonly #store: IndexedStore;
  readonly #policy: CleanupPolicy;
  readonly #options: CleanupOptions;
  readonly #startedAt: number;

  constructor(store: IndexedStore, policy: CleanupPolicy, options: CleanupOptions, usage: BlobIndexUsage) {
    this.usage = usage;
    this.#store = store;
    this.#policy = policy;
    this.#options = options;
    this.#startedAt = options.clock.now();
  }

  /** Deletes the blobs and index entries that crashed cleaners and uploads left half done. */
  async finishAbandoned(): Promise<void> {
    // `purge` deletes the blobs that it is given and their index entries, and returns the same digests.
    while ((await this.#store.purge(await this.#store.index.tombstoneAbandoned(PAGE_SIZE))).length > 0) {
      this.#options.signal?.throwIfAborted();
    }
  }

  async expireLarge({ size, lifetimeMs }: { size: number; lifetimeMs: number }): Promise<void> {
    const before = this.#startedAt - lifetimeMs;
    let after: BlobIndexEntry | undefined;
    do {
      const entries = await this.#store.index.listOldest(before, { after, limit: PAGE_SIZE, minSize: size });
      await this.#delete(
        entries.filter((entry) => this.#hasExpired(entry)),
        before,
      );
      after = entries.at(-1);
    } while (after);
  }

  /**
   * Evicts the least recently used blobs. Returns false if it ran out of blobs that it may evict.
   *
   * Concurrent cleaners must together stop at the low watermark, and none sees what the others delete. If the index's
   * usage is cheap, each reads it again for every batch. Otherwise each finds the same boundary, and stops there.
   */
  async shrink(): Promise<boolean> {
    const { index } = this.#store;
    const { low } = this.#policy;
    if (this.#options.dryRun) return this.#evict({});
    if (!index.findEvictionBoundary) return this.#evict({ recounts: true });
    for (let round = 0; round < MAX_ROUNDS && exceeds(this.usage, low); round++) {
      const boundary = await index.findEvictionBoundary(low);
      if (!boundary) break;
      const hadEnough = await this.#evict({ boundary });
      // What is left over was deleted by another cleaner, or has been used since. Only a count can tell which.
      if (exceeds(this.usage, low)) this.usage = await index.usage();
      if (!hadEnough) return !exceeds(this.usage, low);
    }
    return true;
  }

  /** Evicts until the usage is at the low watermark, or up to `boundary`. Returns false if the blobs run out first. */
  async #evict({ boundary, recounts }: { boundary?: EvictionBoundary; recounts?: boolean }): Promise<boolean> {
    const { index } = this.#store;
    const { low, batchBytes, onlyIfUnusedForMs } = this.#policy;
    const before = this.#startedAt - onlyIfUnusedForMs;
    for (let after: BlobIndexEntry | undefined; ; ) {
      if (recounts) this.usage = await index.usage();
      if (!exceeds(this.usage, low)) return true;
      const entries = await index.listOldest(before, { after, limit: PAGE_SIZE });
      if (entries.length === 0) return false;
      const [batch] = splitIntoBatches(boundary ? entries.filter((entry) => isWithin(entry, boundary)) : entries, {
        maxCount: PAGE_SIZE,
        maxBytes: batchBytes,
        getSize: ({ digest }) => digest.size,
      });
      if (!batch) return true;
      const victims: BlobIndexEntry[] = [];
      let expected = this.usage;
      for (const entry of batch) {
        if (!exceeds(expected, low)) break;
        after = entry;
        // A dry run deletes nothing, so it must skip the large blobs that `expireLarge` has already counted.
        if (this.#options.dryRun && this.#hasExpired(entry)) continue;
        victims.push(entry);
        expected = subtractUsage(expected, { bytes: entry.digest.size, count: 1 });
        this.shortestIdleMs = this.#startedAt - entry.accessTime;
      }
      const deleted = new Set((await this.#delete(victims, before)).map(formatDigest));
      for (const { digest, accessTime } of victims) {
        if (deleted.has(formatDigest(digest))) this.#options.onEviction?.(this.#startedAt - accessTime);
      }
    }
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
    this.usage = subtractUsage(this.usage, { bytes, count: deleted.length });
    return deleted;
  }
}

function isWithin({ accessTime, digest }: BlobIndexEntry, boundary: EvictionBoundary): boolean {
  return accessTime === boundary.accessTime ? digest.size <= boundary.size : accessTime < boundary.accessTime;
}

function exceeds(usage: BlobIndexUsage, watermark: BlobIndexUsage): boolean {
  return usage.bytes > watermark.bytes || usage.count > watermark.count;
}

function subtractUsage(usage: BlobIndexUsage, part: BlobIndexUsage): BlobIndexUsage {
  return { bytes: usage.bytes - part.bytes, count: usage.count - part.count };
}
