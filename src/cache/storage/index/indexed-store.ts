import { excluding, splitIntoBatches, zip } from '../../../lib/async/batches.ts';
import { sleep } from '../../../lib/async/notifier.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import type { Clock } from '../../../lib/clock.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { SECOND } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFoundError, verifyBlob } from '../../../protocol/blob.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { writeBlobs } from '../blob-store.ts';
import { type BlobIndex, type BlobIndexEntry, MAX_INLINE_BLOB_SIZE, TOMBSTONE_TIMEOUT } from './blob-index.ts';
import { FailoverCheck } from './failover-check.ts';

export interface IndexedStoreOptions {
  readonly index: BlobIndex;
  readonly store: StorageBackend;
  /** The maximum number of digests in one call to the index. */
  readonly windowSize: number;
  /** On a read of an unindexed blob, looks in the underlying store and indexes the blob if it is there. */
  readonly fallbackOnGet: boolean;
  readonly clock: Clock;
  /** Counts the failovers of the index's database, if it can have any. */
  readonly countFailovers?: () => number;
}

/** As a cutoff for access times, this selects every entry. */
const ANY_ACCESS_TIME = Number.MAX_SAFE_INTEGER;
const MAX_WRITE_ATTEMPTS = 8;
const TOMBSTONE_POLL_MS = 50;
/**
 * An upload may take over a tombstone that is older than `TOMBSTONE_TIMEOUT`, so it waits a little longer than that.
 */
const MAX_TOMBSTONE_WAIT = TOMBSTONE_TIMEOUT + 5 * SECOND;

/**
 * Puts a `BlobIndex` in front of a store. The index answers FindMissingBlobs with no request to the store, and its
 * access times let cleanup evict the least recently used blobs.
 *
 * An upload reserves the blob's entry, writes to the store, and commits the entry. A delete marks the entry with a
 * tombstone, deletes from the store, and removes the entry. Uploads of a blob wait while it has a tombstone.
 */
export class IndexedStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly findSize: StorageBackend['findSize'];
  readonly index: BlobIndex;
  readonly #options: IndexedStoreOptions;
  readonly #failoverCheck: FailoverCheck;

  constructor(options: IndexedStoreOptions) {
    this.maxBlobSize = options.store.maxBlobSize;
    this.findSize = options.index.findSize;
    this.index = options.index;
    this.#options = options;
    const { index, store, countFailovers = () => 0 } = options;
    const removeEntries = (digests: readonly Digest[]): Promise<void> => this.#removeLostEntries(digests);
    this.#failoverCheck = new FailoverCheck({ index, store, countFailovers, removeEntries });
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const present = new Set(
      (await this.#mapInBatches(digests, (batch) => this.#failoverCheck.access(batch))).map(formatDigest),
    );
    return digests.filter((digest) => !present.has(formatDigest(digest)));
  }

  async *read(digest: Digest, options: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    if ((await this.#findUnreadable([digest], options.signal)).length > 0) throw blobNotFoundError(digest);
    const bytes = (await this.#readInline([digest])).get(digest);
    if (bytes) return yield bytes.subarray(options.range?.start, options.range?.end);
    try {
      yield* this.#options.store.read(digest, options);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) await this.#removeLostEntries([digest]);
      throw error;
    }
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const present = excluding(digests, await this.#findUnreadable(digests, signal));
    const inline = await this.#readInline(present);
    const rest = present.filter((digest) => !inline.has(digest));
    const fetched = new Map(rest.length > 0 ? zip(rest, await this.#options.store.readMany(rest, signal)) : []);
    await this.#removeLostEntries(rest.filter((digest) => !fetched.get(digest)));
    return digests.map((digest) => inline.get(digest) ?? fetched.get(digest));
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { digest } = blob;
    if (this.#shouldInline(digest)) {
      return writeBlobs(this, [verifyBlob(digest, await concatChunks(blob.chunks))], signal);
    }
    if ((await this.#reserve([digest], signal)).length === 0) return;
    await this.#options.store.write(blob, signal);
    // `commit` returns the digests whose reservation was lost to a cleaner. A stream cannot be replayed to try again.
    const lost = await this.index.commit([digest]);
    if (lost.length > 0) throw concurrentCleanupError(digest);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const byKey = new Map(blobs.map((blob) => [formatDigest(blob.digest), blob]));
    const failures = new Map<string, KilnError>();
    for (const batch of splitIntoBatches(byKey.values(), { maxCount: this.#options.windowSize })) {
      for (const [digest, failure] of await this.#writeBatch(batch, signal)) {
        failures.set(formatDigest(digest), failure);
      }
    }
    return blobs.map(({ digest }) => failures.get(formatDigest(digest)));
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    await this.#mapInBatches(digests, async (batch) => this.purge(await this.index.tombstone(batch, ANY_ACCESS_TIME)));
  }

  async *list(): AsyncGenerator<Digest> {
    const limit = this.#options.windowSize;
    let after: BlobIndexEntry | undefined;
    do {
      const entries = await this.index.listOldest(ANY_ACCESS_TIME, { after, limit });
      yield* entries.map(({ digest }) => digest);
      after = entries.at(-1);
    } while (after);
  }

  /**
   * Deletes the objects, and then the entries, of digests that the caller has just tombstoned. Returns those digests.
   */
  async purge(tombstoned: Digest[]): Promise<Digest[]> {
    if (tombstoned.length === 0) return tombstoned;
    // Give up well before the tombstones time out. After that, the delete could destroy a new upload.
    await this.#options.store.remove(tombstoned, AbortSignal.timeout(TOMBSTONE_TIMEOUT / 2));
    await this.index.removeTombstones(tombstoned);
    return tombstoned;
  }

  /** Indexes the digests that are in the underlying store but not in the index, and returns them. */
  async backfill(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.#mapInBatches(digests, async (batch) => {
      // `renew: false` leaves the access times of the blobs that are already indexed unchanged.
      const { reserved } = await this.index.reserve(batch, { renew: false });
      // Check the store only after reserving, because no cleaner can be deleting a reserved blob.
      const found =
        reserved.length > 0 ? excluding(reserved, await this.#options.store.findMissing(reserved, signal)) : [];
      const lost = await this.index.commit(found);
      return excluding(found, lost);
    });
  }

  /** Lists the underlying store's blobs, whether or not they are indexed. */
  listUnderlyingStore(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#options.store.list(signal);
  }

  /**
   * Writes a batch, and returns its failures. Concurrent uploads of a blob share one reservation. It is lost if the
   * other upload commits first and a cleaner then deletes the blob, in which case the write is retried.
   */
  async #writeBatch(blobs: readonly Blob[], signal?: AbortSignal, attempts = 1): Promise<[Digest, KilnError][]> {
    const digests = blobs.map(({ digest }) => digest);
    const reserved = new Set(await this.#reserve(digests, signal));
    const toWrite = blobs.filter(({ digest }) => reserved.has(digest));
    const inline = toWrite.filter(({ digest }) => this.#shouldInline(digest));
    const external = excluding(toWrite, inline);
    const outcomes = external.length > 0 ? zip(external, await this.#options.store.writeMany(external, signal)) : [];
    const written = outcomes.filter(([, failure]) => !failure).map(([{ digest }]) => digest);
    const lost = [
      ...(written.length > 0 ? await this.index.commit(written) : []),
      ...(inline.length > 0 ? ((await this.index.inline?.commit(inline)) ?? []) : []),
    ];
    const failures = outcomes.flatMap(([{ digest }, failure]): [Digest, KilnError][] =>
      failure ? [[digest, failure]] : [],
    );
    if (lost.length === 0 || attempts === MAX_WRITE_ATTEMPTS) {
      return [...failures, ...lost.map((digest): [Digest, KilnError] => [digest, concurrentCleanupError(digest)])];
    }
    const toRetry = toWrite.filter(({ digest }) => lost.includes(digest));
    return [...failures, ...(await this.#writeBatch(toRetry, signal, attempts + 1))];
  }

  /** Reserves digests, polling until any tombstones are gone. Returns the digests that the caller must write. */
  async #reserve(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { clock } = this.#options;
    // An upload is skipped if the index lists its blob, so a false entry must go first.
    if (this.#failoverCheck.isInDoubt) await this.findMissing(digests);
    const deadline = clock.now() + MAX_TOMBSTONE_WAIT;
    const all: Digest[] = [];
    for (let waiting = digests; ; ) {
      const { reserved, tombstoned } = await this.index.reserve(waiting);
      all.push(...reserved);
      if (!tombstoned[0]) return all;
      if (clock.now() > deadline) throw concurrentCleanupError(tombstoned[0]);
      await sleep(clock, TOMBSTONE_POLL_MS, signal);
      signal?.throwIfAborted();
      waiting = tombstoned;
    }
  }

  /** Like `findMissing`, but with `fallbackOnGet` it first indexes any of the blobs that the underlying store has. */
  async #findUnreadable(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const missing = await this.findMissing(digests);
    if (missing.length === 0 || !this.#options.fallbackOnGet) return missing;
    // `backfill` reserves whatever it is given, so it is given only the blobs that the store has.
    await this.backfill(excluding(missing, await this.#options.store.findMissing(missing, signal)), signal);
    return this.findMissing(missing);
  }

  /**
   * Returns the blobs that are stored inline. One that does not match its digest is left out, and so is treated as
   * lost.
   */
  async #readInline(digests: readonly Digest[]): Promise<Map<Digest, Uint8Array>> {
    const found = new Map<Digest, Uint8Array>();
    const { inline } = this.index;
    if (!inline) return found;
    const small = digests.filter(({ size }) => size <= MAX_INLINE_BLOB_SIZE);
    for (const batch of splitIntoBatches(small, { maxCount: this.#options.windowSize })) {
      for (const [digest, bytes] of zip(batch, await inline.get(batch))) {
        if (bytes && !(tryOrError(() => verifyBlob(digest, bytes)) instanceof KilnError)) found.set(digest, bytes);
      }
    }
    return found;
  }

  /** Removes the entries of blobs that the underlying store has lost, so that clients upload them again. */
  async #removeLostEntries(digests: readonly Digest[]): Promise<void> {
    await this.#mapInBatches(digests, async (batch) => {
      const tombstoned = await this.index.tombstone(batch, ANY_ACCESS_TIME);
      await this.index.removeTombstones(tombstoned);
      // A blob may have been uploaded again since the failed read, so check the store once more.
      return this.backfill(tombstoned);
    });
  }

  #shouldInline({ size }: Digest): boolean {
    return size <= (this.index.inline?.maxSize ?? 0) && size > 0;
  }

  async #mapInBatches(digests: readonly Digest[], step: (batch: Digest[]) => Promise<Digest[]>): Promise<Digest[]> {
    const results: Digest[][] = [];
    for (const batch of splitIntoBatches(uniqueDigests(digests), { maxCount: this.#options.windowSize })) {
      results.push(await step(batch));
    }
    return results.flat();
  }
}

function concurrentCleanupError(digest: Digest): KilnError {
  return new KilnError(
    Code.UNAVAILABLE,
    `cleanup was deleting blob ${formatDigest(digest)} during its upload; upload it again`,
  );
}
