import { zip } from '../../../lib/async/batches.ts';
import { KilnError } from '../../../lib/errors.ts';
import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { chooseShard, type NamedShard } from '../shards.ts';

/** Routes each blob to the store with the smallest size limit that it fits, or to `fallback` if it fits none. */
export function createSizeRoutedStore(
  limitedStores: readonly { maxSize: number; store: StorageBackend }[],
  fallback: StorageBackend,
): StorageBackend {
  const tiers = limitedStores.toSorted((a, b) => a.maxSize - b.maxSize);
  const route = ({ size }: Digest): StorageBackend =>
    tiers.find(({ maxSize, store }) => size <= Math.min(maxSize, store.maxBlobSize))?.store ?? fallback;
  return new RoutedStore([...tiers.map(({ store }) => store), fallback], route, fallback.maxBlobSize);
}

/** Routes each blob to one shard by its hash. */
export function createShardedStore(shards: readonly NamedShard<StorageBackend>[]): StorageBackend {
  const stores = shards.map(({ target }) => target);
  const maxBlobSize = Math.min(...stores.map((store) => store.maxBlobSize));
  return new RoutedStore(stores, ({ hash }) => chooseShard(shards, hash), maxBlobSize);
}

/** Combines several stores. Each blob belongs to exactly one, which `route` chooses from the digest alone. */
class RoutedStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly #stores: ReadonlySet<StorageBackend>;
  readonly #route: (digest: Digest) => StorageBackend;

  constructor(stores: readonly StorageBackend[], route: (digest: Digest) => StorageBackend, maxBlobSize: number) {
    this.maxBlobSize = maxBlobSize;
    this.#stores = new Set(stores);
    this.#route = route;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const groups = this.#group(digests, (digest) => digest);
    const missing = new Set(
      (await Promise.all(groups.map(([store, group]) => store.findMissing(group, signal)))).flat(),
    );
    // This restores the caller's order. It relies on each store returning the same `Digest` objects that it was given.
    return digests.filter((digest) => missing.has(digest));
  }

  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array> {
    return this.#route(digest).read(digest, options);
  }

  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    return this.#scatter(
      digests,
      (digest) => digest,
      (store, group) => store.readMany(group, signal),
    );
  }

  write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    return this.#route(blob.digest).write(blob, signal);
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return this.#scatter(
      blobs,
      ({ digest }) => digest,
      (store, group) => store.writeMany(group, signal),
    );
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    for (const [store, group] of this.#group(digests, (digest) => digest)) await store.remove(group, signal);
  }

  /** Skips any blob that is in a store other than the one that it routes to, because reads would never find it. */
  async *list(signal?: AbortSignal): AsyncGenerator<Digest> {
    for (const store of this.#stores) {
      for await (const digest of store.list(signal)) if (this.#route(digest) === store) yield digest;
    }
  }

  /**
   * Calls each store with its items in parallel, and returns the answers in order. A failure affects only that store's
   * items.
   */
  async #scatter<Item, Answer>(
    items: readonly Item[],
    getDigest: (item: Item) => Digest,
    call: (store: StorageBackend, group: Item[]) => Promise<Answer[]>,
  ): Promise<(Answer | KilnError)[]> {
    const calls = this.#group(items, getDigest).map(async ([store, group]) =>
      zip<Item, Answer | KilnError>(
        group,
        await call(store, group).catch((error) => group.map(() => KilnError.from(error))),
      ),
    );
    const answers = new Map((await Promise.all(calls)).flat());
    return items.map((item) => answers.get(item) as Answer | KilnError);
  }

  #group<Item>(items: readonly Item[], getDigest: (item: Item) => Digest): [StorageBackend, Item[]][] {
    const groups = new Map([...this.#stores].map((store) => [store, [] as Item[]]));
    for (const item of items) groups.get(this.#route(getDigest(item)))?.push(item);
    return [...groups].filter(([, group]) => group.length > 0);
  }
}
