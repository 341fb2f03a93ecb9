import { zip } from '../../../lib/async/batches.ts';
import { concat } from '../../../lib/bytes.ts';
import { MiB } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFound, verifyBlob, verifyStream } from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { Backend } from '../backend.ts';
import { type ReadOptions, type ReadOutcome, readAll, type WriteOutcome, writeAll } from '../blob-store.ts';
import type { Copier } from './copier.ts';
import { readFromAny } from './first-available.ts';

export interface WithCacheParts {
  readonly cache: Backend;
  readonly fallback: Backend;
  /** Fills the cache with large blobs, and writes to the fallback if that is deferred. */
  readonly copier: Copier;
  /** A small blob is then acknowledged while it is only in this process's memory. */
  readonly deferred: boolean;
}

/** Up to here a blob passes through memory whole, and reaches both stores from there. */
const SMALL = 2 * MiB;
const MAX_DEFERRED_BYTES = 128 * MiB;

/** A fast store in front of a lasting one. The lasting one says what is stored, and a cache that fails is passed by. */
export class WithCacheStore implements Backend {
  readonly maxBlobSize: number;
  readonly #parts: WithCacheParts;
  /** What the fallback is still owed. It is held here, since the cache may evict it first. */
  readonly #owed = new Map<string, Uint8Array>();
  #owedBytes = 0;

  constructor(parts: WithCacheParts) {
    this.maxBlobSize = parts.fallback.maxBlobSize;
    this.#parts = parts;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const others = digests.filter((digest) => !this.#owed.has(formatDigest(digest)));
    return others.length > 0 ? this.#parts.fallback.findMissing(others, signal) : [];
  }

  async *read(digest: Digest, options: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    const { cache, fallback, copier } = this.#parts;
    if (digest.size <= SMALL) {
      const [bytes] = await readAll(this, [digest], options.signal);
      if (!bytes) throw blobNotFound(digest);
      return yield bytes.subarray(options.range?.start, options.range?.end);
    }
    const missing = this.#fits(digest)
      ? await cache.findMissing([digest], options.signal).catch(() => undefined)
      : undefined;
    yield* readFromAny(missing?.length === 0 ? [cache, fallback] : [fallback], digest, options);
    if (missing?.length) copier.offer({ digest, from: fallback, to: cache });
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const { cache, fallback } = this.#parts;
    const inCache = await cache.readMany(digests, signal).catch((): ReadOutcome[] => []);
    const cached = digests.map((digest, index) => this.#owed.get(formatDigest(digest)) ?? inCache[index]);
    const rest = digests.filter((_, index) => !(cached[index] instanceof Uint8Array));
    if (rest.length === 0) return cached;
    const fetched = new Map(zip(rest, await fallback.readMany(rest, signal)));
    await this.#cache(
      [...fetched].flatMap(([digest, bytes]) => (bytes instanceof Uint8Array ? [verifyBlob(digest, bytes)] : [])),
    );
    return digests.map((digest, index) => (fetched.has(digest) ? fetched.get(digest) : cached[index]));
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { digest } = blob;
    if (digest.size > SMALL) return this.#parts.fallback.write(blob, signal);
    await writeAll(this, [verifyBlob(digest, await concat(blob.chunks))], signal);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const direct = blobs.filter((blob) => !this.#defer(blob));
    const outcomes = new Map(
      direct.length > 0 ? zip(direct, await this.#parts.fallback.writeMany(direct, signal)) : [],
    );
    await this.#cache(blobs.filter((blob) => !outcomes.get(blob)));
    return blobs.map((blob) => outcomes.get(blob));
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    for (const digest of digests) this.#owed.delete(formatDigest(digest));
    await this.#parts.fallback.remove(digests, signal);
    // What stays in the cache is still the right bytes, and is never reported as stored.
    await this.#parts.cache.remove(digests, signal).catch(() => {});
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#parts.fallback.list(signal);
  }

  async #cache(blobs: readonly Blob[]): Promise<void> {
    const fitting = blobs.filter(({ digest }) => this.#fits(digest));
    if (fitting.length > 0) await this.#parts.cache.writeMany(fitting).catch(() => {});
  }

  /** False if the blob must be written now. When too much is owed, that slows its writer to the fallback's pace. */
  #defer({ digest, data }: Blob): boolean {
    const { fallback, copier, deferred } = this.#parts;
    const key = formatDigest(digest);
    if (this.#owed.has(key)) return true;
    if (!deferred || digest.size > SMALL || this.#owedBytes + digest.size > MAX_DEFERRED_BYTES) return false;
    // A copy, or it would keep all of the message that it came in alive.
    const bytes = new Uint8Array(data);
    const from = { read: () => verifyStream(digest, [bytes]).chunks };
    const onEnd = (): void => {
      this.#owed.delete(key);
      this.#owedBytes -= digest.size;
    };
    if (!copier.offer({ digest, from, to: fallback, essential: true, onEnd })) return false;
    this.#owed.set(key, bytes);
    this.#owedBytes += digest.size;
    return true;
  }

  #fits({ size }: Digest): boolean {
    return size <= this.#parts.cache.maxBlobSize;
  }
}
