import { zip } from '../../../lib/async/batches.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { MiB } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFoundError, verifyBlob, verifyStream } from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import { type ReadOptions, type ReadOutcome, readBlobs, type WriteOutcome, writeBlobs } from '../blob-store.ts';
import type { BlobCopier } from './copier.ts';
import { readFromAny } from './read-from-any.ts';

export interface WithCacheOptions {
  readonly cache: StorageBackend;
  readonly fallback: StorageBackend;
  /** Copies large blobs into the cache, and performs deferred writes to the fallback. */
  readonly copier: BlobCopier;
  /** Acknowledges a small blob before it is written to the fallback. A crash can then lose it. */
  readonly deferred: boolean;
}

/** A blob up to this size is buffered in memory, so that the same bytes can be written to both stores. */
const MAX_BUFFERED_SIZE = 2 * MiB;
const MAX_DEFERRED_BYTES = 128 * MiB;

/**
 * Puts a fast cache in front of a durable fallback store. `findMissing` and `list` ignore the cache, but a read may be
 * served from it even if the fallback has lost the blob. The cache is bypassed when it fails.
 */
export class WithCacheStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly #options: WithCacheOptions;
  /** Blobs that are not yet written to the fallback. They are held here because the cache may evict them first. */
  readonly #deferredBlobs = new Map<string, Uint8Array>();
  #deferredBytes = 0;

  constructor(options: WithCacheOptions) {
    this.maxBlobSize = options.fallback.maxBlobSize;
    this.#options = options;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const others = digests.filter((digest) => !this.#deferredBlobs.has(formatDigest(digest)));
    return others.length > 0 ? this.#options.fallback.findMissing(others, signal) : [];
  }

  async *read(digest: Digest, options: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    const { cache, fallback, copier } = this.#options;
    if (digest.size <= MAX_BUFFERED_SIZE) {
      const [bytes] = await readBlobs(this, [digest], options.signal);
      if (!bytes) throw blobNotFoundError(digest);
      return yield bytes.subarray(options.range?.start, options.range?.end);
    }
    // `missing` is undefined if the cache cannot be used, because the blob is too large for it or it failed.
    const missing = this.#fitsInCache(digest)
      ? await cache.findMissing([digest], options.signal).catch(() => undefined)
      : undefined;
    const isCached = missing?.length === 0;
    yield* readFromAny(isCached ? [cache, fallback] : [fallback], digest, options);
    if (missing && !isCached) copier.tryEnqueue({ digest, from: fallback, to: cache });
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const { cache, fallback } = this.#options;
    const inCache = await cache.readMany(digests, signal).catch((): ReadOutcome[] => []);
    const cached = digests.map((digest, index) => this.#deferredBlobs.get(formatDigest(digest)) ?? inCache[index]);
    const rest = digests.filter((_, index) => !(cached[index] instanceof Uint8Array));
    if (rest.length === 0) return cached;
    const fetched = new Map(zip(rest, await fallback.readMany(rest, signal)));
    await this.#fillCache(
      [...fetched].flatMap(([digest, bytes]) => (bytes instanceof Uint8Array ? [verifyBlob(digest, bytes)] : [])),
    );
    return digests.map((digest, index) => (fetched.has(digest) ? fetched.get(digest) : cached[index]));
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { digest } = blob;
    if (digest.size > MAX_BUFFERED_SIZE) return this.#options.fallback.write(blob, signal);
    await writeBlobs(this, [verifyBlob(digest, await concatChunks(blob.chunks))], signal);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const direct = blobs.filter((blob) => !this.#tryDefer(blob));
    const outcomes = new Map(
      direct.length > 0 ? zip(direct, await this.#options.fallback.writeMany(direct, signal)) : [],
    );
    await this.#fillCache(blobs.filter((blob) => !outcomes.get(blob)));
    return blobs.map((blob) => outcomes.get(blob));
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    await this.#options.copier.cancel(digests, signal);
    await this.#options.fallback.remove(digests, signal);
    // If this fails, reads may still get the blob's correct bytes from the cache, but `findMissing` reports it missing.
    await this.#options.cache.remove(digests, signal).catch(() => {});
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#options.fallback.list(signal);
  }

  async #fillCache(blobs: readonly Blob[]): Promise<void> {
    const fitting = blobs.filter(({ digest }) => this.#fitsInCache(digest));
    if (fitting.length > 0) await this.#options.cache.writeMany(fitting).catch(() => {});
  }

  /**
   * Queues a write to the fallback. Returns false if the caller must write the blob now. That includes when the backlog
   * is full, which slows writers to the speed of the fallback.
   */
  #tryDefer({ digest, data }: Blob): boolean {
    const { fallback, copier, deferred } = this.#options;
    const key = formatDigest(digest);
    if (this.#deferredBlobs.has(key)) return true;
    if (!deferred || digest.size > MAX_BUFFERED_SIZE) return false;
    if (this.#deferredBytes + digest.size > MAX_DEFERRED_BYTES) return false;
    // Copy the bytes, because a view would keep the whole request alive.
    const bytes = new Uint8Array(data);
    const from = { read: () => verifyStream(digest, [bytes]).chunks };
    const onEnd = (): void => {
      this.#deferredBlobs.delete(key);
      this.#deferredBytes -= digest.size;
    };
    if (!copier.tryEnqueue({ digest, from, to: fallback, retryForever: true, onEnd })) return false;
    this.#deferredBlobs.set(key, bytes);
    this.#deferredBytes += digest.size;
    return true;
  }

  #fitsInCache({ size }: Digest): boolean {
    return size <= this.#options.cache.maxBlobSize;
  }
}
