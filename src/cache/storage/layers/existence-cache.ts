import type { RedisConnection } from '../../../lib/db/redis.ts';
import { Code, hasCode } from '../../../lib/errors.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome } from '../blob-store.ts';
import { formatObjectName } from '../object-names.ts';
import { ForwardingStore } from './forwarding.ts';

export interface ExistenceCacheOptions {
  readonly redis: RedisConnection;
  /** A part of every Redis key, which keeps this store's keys apart from those of other stores. */
  readonly prefix: string;
  /** How long to cache a blob's presence. It must be well below the time for which the store keeps an unused blob. */
  readonly ttlMs: number;
}

/**
 * Caches FindMissingBlobs hits in Redis. Misses are never cached. While Redis is down, lookups go to the wrapped store.
 */
export class ExistenceCachingStore extends ForwardingStore {
  readonly #options: ExistenceCacheOptions;

  constructor(inner: StorageBackend, options: ExistenceCacheOptions) {
    super(inner);
    this.#options = options;
  }

  override async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { redis, ttlMs } = this.#options;
    const cached = await redis
      .runPipeline(digests, (pipeline, digest) => pipeline.exists(this.#key(digest)))
      .catch(() => undefined);
    const uncached = digests.filter((_, index) => !cached?.[index]);
    if (uncached.length === 0) return [];
    const missing = new Set(await this.inner.findMissing(uncached, signal));
    // `cached` is undefined if Redis failed, in which case nothing is written to it either.
    const found = cached ? uncached.filter((digest) => !missing.has(digest)) : [];
    await redis
      .runPipeline(found, (pipeline, digest) => pipeline.set(this.#key(digest), '', 'PX', ttlMs))
      .catch(() => {});
    return [...missing];
  }

  override async *read(digest: Digest, options?: ReadOptions): AsyncGenerator<Uint8Array> {
    try {
      yield* this.inner.read(digest, options);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) await this.#invalidate([digest]).catch(() => {});
      throw error;
    }
  }

  override async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const outcomes = await this.inner.readMany(digests, signal);
    await this.#invalidate(digests.filter((_, index) => !outcomes[index])).catch(() => {});
    return outcomes;
  }

  override async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    await this.inner.remove(digests, signal);
    await this.#invalidate(digests);
  }

  async #invalidate(digests: readonly Digest[]): Promise<void> {
    await this.#options.redis.runPipeline(digests, (pipeline, digest) => pipeline.unlink(this.#key(digest)));
  }

  #key(digest: Digest): string {
    return `kiln-present.${this.#options.prefix}.${formatObjectName(digest)}`;
  }
}
