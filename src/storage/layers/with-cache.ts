import { zip } from '../../core/batches.ts';
import { type Blob, type BlobStream, blobNotFound, verifyBlob } from '../../core/blob.ts';
import { concat } from '../../core/bytes.ts';
import type { Digest } from '../../core/digest.ts';
import { KilnError } from '../../core/errors.ts';
import { MiB } from '../../core/units.ts';
import type { Backend } from '../backend.ts';
import { type ReadOptions, type ReadOutcome, readAll, type WriteOutcome, writeAll } from '../blob-store.ts';
import { type Copier, copyBlob } from './copier.ts';
import { readFromAny } from './first-available.ts';

export interface WithCacheParts {
  readonly cache: Backend;
  readonly fallback: Backend;
  /** Fills the cache with large blobs, and writes to the fallback if that is deferred. */
  readonly copier: Copier;
  /** A write is then acknowledged once the cache has it, and so is only as durable as the cache. */
  readonly deferred: boolean;
}

/** Up to here a blob passes through memory whole, and reaches both stores from there. */
const SMALL = 2 * MiB;

/** A fast store in front of a lasting one. The lasting one says what is stored, and a cache that fails is passed by. */
export class WithCacheStore implements Backend {
  readonly maxBlobSize: number;
  readonly #parts: WithCacheParts;

  constructor(parts: WithCacheParts) {
    this.maxBlobSize = parts.fallback.maxBlobSize;
    this.#parts = parts;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { fallback, copier, deferred } = this.#parts;
    return fallback.findMissing(deferred ? digests.filter((digest) => !copier.isCopying(digest)) : digests, signal);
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
    const cached = await cache.readMany(digests, signal).catch((): ReadOutcome[] => []);
    const rest = digests.filter((_, index) => !(cached[index] instanceof Uint8Array));
    if (rest.length === 0) return cached;
    const fetched = new Map(zip(rest, await fallback.readMany(rest, signal)));
    await this.#cache(
      [...fetched].flatMap(([digest, bytes]) => (bytes instanceof Uint8Array ? [verifyBlob(digest, bytes)] : [])),
    );
    return digests.map((digest, index) => (fetched.has(digest) ? fetched.get(digest) : cached[index]));
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { cache, fallback, deferred } = this.#parts;
    const { digest } = blob;
    if (digest.size <= SMALL) return writeAll(this, [verifyBlob(digest, await concat(blob.chunks))], signal);
    // A stream can be read only once, so the cache must be seen to be up before it is given one.
    const viaCache = deferred && this.#fits(digest) && (await cache.findMissing([digest], signal).catch(() => false));
    if (!viaCache) return fallback.write(blob, signal);
    await cache.write(blob, signal);
    if (!this.#defer(digest)) await copyBlob({ digest, from: cache, to: fallback }, signal);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const { fallback, deferred } = this.#parts;
    const cached = deferred ? await this.#cache(blobs) : undefined;
    const direct = blobs.filter((blob) => !(cached?.has(blob) && this.#defer(blob.digest)));
    const outcomes = new Map(direct.length > 0 ? zip(direct, await fallback.writeMany(direct, signal)) : []);
    if (!deferred) await this.#cache(blobs.filter((blob) => !outcomes.get(blob)));
    return blobs.map((blob) => outcomes.get(blob));
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    await this.#parts.fallback.remove(digests, signal);
    // What stays in the cache is still the right bytes, and is never reported as stored.
    await this.#parts.cache.remove(digests, signal).catch(() => {});
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#parts.fallback.list(signal);
  }

  /** Returns those that the cache took. */
  async #cache(blobs: readonly Blob[]): Promise<Set<Blob>> {
    const fitting = blobs.filter(({ digest }) => this.#fits(digest));
    if (fitting.length === 0) return new Set();
    const outcomes = await this.#parts.cache
      .writeMany(fitting)
      .catch((error) => fitting.map(() => KilnError.from(error)));
    return new Set(fitting.filter((_, index) => !outcomes[index]));
  }

  /** False when the queue is full. The caller then writes through, which slows it to the fallback's pace. */
  #defer(digest: Digest): boolean {
    const { cache, fallback, copier } = this.#parts;
    return copier.offer({ digest, from: cache, to: fallback });
  }

  #fits({ size }: Digest): boolean {
    return size <= this.#parts.cache.maxBlobSize;
  }
}
