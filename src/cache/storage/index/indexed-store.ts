import { excluding, splitIntoBatches, zip } from '../../../lib/async/batches.ts';
import { sleep } from '../../../lib/async/notifier.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import type { Clock } from '../../../lib/clock.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFoundError, verifyBlob } from '../../../protocol/blob.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { writeBlobs } from '../blob-store.ts';
import { type BlobIndex, TOMBSTONE_TIMEOUT } from './blob-index.ts';

export interface IndexedStoreOptions {
  readonly index: BlobIndex;
  readonly store: StorageBackend;
  /** How many digests go to the index in one call. */
  readonly windowSize: number;
  /** Looks in the store for a blob that the index lacks, and indexes it if it is there. */
  readonly fallbackOnGet: boolean;
  readonly clock: Clock;
}

/** No index holds a larger blob itself. */
const MAX_INLINE_BLOB_SIZE = 4 * MiB;
const MAX_WRITE_ATTEMPTS = 8;
const TOMBSTONE_POLL_MS = 50;
const MAX_TOMBSTONE_WAIT = TOMBSTONE_TIMEOUT + 5 * SECOND;

/** A store with an index in front, which answers FindMissingBlobs alone and lets cleanup go by last use. */
export class IndexedStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly findSize: StorageBackend['findSize'];
  readonly index: BlobIndex;
  readonly #options: IndexedStoreOptions;

  constructor(options: IndexedStoreOptions) {
    this.maxBlobSize = options.store.maxBlobSize;
    this.findSize = options.index.findSize;
    this.index = options.index;
    this.#options = options;
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const present = new Set((await this.#mapInBatches(digests, (batch) => this.index.access(batch))).map(formatDigest));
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
    if (this.#shouldInline(digest))
      return writeBlobs(this, [verifyBlob(digest, await concatChunks(blob.chunks))], signal);
    if ((await this.#reserve([digest], signal)).length === 0) return;
    await this.#options.store.write(blob, signal);
    if ((await this.index.commit([digest])).length > 0) throw concurrentCleanupError(digest);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const byKey = new Map(blobs.map((blob) => [formatDigest(blob.digest), blob]));
    const failures = new Map<string, KilnError>();
    for (const batch of splitIntoBatches(byKey.values(), { maxCount: this.#options.windowSize })) {
      for (const [digest, failure] of await this.#writeBatch(batch, signal))
        failures.set(formatDigest(digest), failure);
    }
    return blobs.map(({ digest }) => failures.get(formatDigest(digest)));
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    await this.#mapInBatches(digests, async (batch) =>
      this.purge(await this.index.tombstone(batch, Number.MAX_SAFE_INTEGER)),
    );
  }

  async *list(): AsyncGenerator<Digest> {
    const limit = this.#options.windowSize;
    for (let skip = 0, more = true; more; skip += limit) {
      const entries = await this.index.listOldest(Number.MAX_SAFE_INTEGER, { skip, limit });
      yield* entries.map(({ digest }) => digest);
      more = entries.length > 0;
    }
  }

  /** Deletes the objects of entries that the caller has just doomed, and then the entries. Returns them. */
  async purge(tombstoned: Digest[]): Promise<Digest[]> {
    if (tombstoned.length === 0) return tombstoned;
    await this.#options.store.remove(tombstoned, AbortSignal.timeout(TOMBSTONE_TIMEOUT / 2));
    await this.index.removeTombstones(tombstoned);
    return tombstoned;
  }

  /** Indexes those of `digests` that the store has and the index lacks. Returns them. */
  async backfill(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.#mapInBatches(digests, async (batch) => {
      const { reserved } = await this.index.reserve(batch, { renew: false });
      // Looked for only once they are reserved, when no cleaner can be deleting them.
      const found =
        reserved.length > 0 ? excluding(reserved, await this.#options.store.findMissing(reserved, signal)) : [];
      return excluding(found, await this.index.commit(found));
    });
  }

  /** What the store itself holds, indexed or not. */
  listUnderlyingStore(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#options.store.list(signal);
  }

  /** Uploads of one blob share a reservation, which is lost if another ends first and a cleaner then takes the blob. */
  async #writeBatch(blobs: readonly Blob[], signal?: AbortSignal, attempts = 1): Promise<[Digest, KilnError][]> {
    const reserved = new Set(
      await this.#reserve(
        blobs.map(({ digest }) => digest),
        signal,
      ),
    );
    const toWrite = blobs.filter(({ digest }) => reserved.has(digest));
    const inline = toWrite.filter(({ digest }) => this.#shouldInline(digest));
    const stored = excluding(toWrite, inline);
    const outcomes = stored.length > 0 ? zip(stored, await this.#options.store.writeMany(stored, signal)) : [];
    const written = outcomes.filter(([, failure]) => !failure).map(([{ digest }]) => digest);
    const lost = [
      ...(written.length > 0 ? await this.index.commit(written) : []),
      ...(inline.length > 0 ? ((await this.index.inline?.commit(inline)) ?? []) : []),
    ];
    const failures = outcomes.flatMap(([{ digest }, failure]): [Digest, KilnError][] =>
      failure ? [[digest, failure]] : [],
    );
    if (lost.length === 0 || attempts === MAX_WRITE_ATTEMPTS)
      return [...failures, ...lost.map((digest): [Digest, KilnError] => [digest, concurrentCleanupError(digest)])];
    const toRetry = toWrite.filter(({ digest }) => lost.includes(digest));
    return [...failures, ...(await this.#writeBatch(toRetry, signal, attempts + 1))];
  }

  /** Returns those that must be written, having waited for a cleaner to finish with any. */
  async #reserve(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { clock } = this.#options;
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

  async #findUnreadable(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const missing = await this.findMissing(digests);
    if (missing.length === 0 || !this.#options.fallbackOnGet) return missing;
    await this.backfill(excluding(missing, await this.#options.store.findMissing(missing, signal)), signal);
    return this.findMissing(missing);
  }

  /** Bytes that fail their check are left out, and so count as lost. */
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

  /** The store has lost these. Without their entries, clients are told to upload them again. */
  async #removeLostEntries(digests: readonly Digest[]): Promise<void> {
    await this.#mapInBatches(digests, async (batch) => {
      const tombstoned = await this.index.tombstone(batch, Number.MAX_SAFE_INTEGER);
      await this.index.removeTombstones(tombstoned);
      // One may have been uploaded again since the store was asked.
      return this.backfill(tombstoned);
    });
  }

  #shouldInline({ size }: Digest): boolean {
    return size <= (this.index.inline?.maxSize ?? 0) && size > 0;
  }

  async #mapInBatches(digests: readonly Digest[], step: (batch: Digest[]) => Promise<Digest[]>): Promise<Digest[]> {
    const results: Digest[][] = [];
    for (const batch of splitIntoBatches(uniqueDigests(digests), { maxCount: this.#options.windowSize }))
      results.push(await step(batch));
    return results.flat();
  }
}

function concurrentCleanupError(digest: Digest): KilnError {
  return new KilnError(Code.UNAVAILABLE, `blob ${formatDigest(digest)} was being cleaned up; send it again`);
}
