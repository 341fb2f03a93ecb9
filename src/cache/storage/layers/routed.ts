import { zip } from '../../../lib/async/batches.ts';
import { KilnError } from '../../../lib/errors.ts';
import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { chooseShard, type NamedShard } from '../shards.ts';

/** Each blob goes to the first of `limited` that it fits, by size, and otherwise to `fallback`. */
export function createSizeRoutedStore(
  limitedStores: readonly { maxSize: number; store: StorageBackend }[],
  fallback: StorageBackend,
): StorageBackend {
  const tiers = limitedStores.toSorted((a, b) => a.maxSize - b.maxSize);
  const route = ({ size }: Digest): StorageBackend =>
    tiers.find(({ maxSize, store }) => size <= Math.min(maxSize, store.maxBlobSize))?.store ?? fallback;
  return new RoutedStore([...tiers.map(({ store }) => store), fallback], route, fallback.maxBlobSize);
}

export function createShardedStore(shards: readonly NamedShard<StorageBackend>[]): StorageBackend {
  const stores = shards.map(({ target }) => target);
  const maxBlobSize = Math.min(...stores.map((store) => store.maxBlobSize));
  return new RoutedStore(stores, ({ hash }) => chooseShard(shards, hash), maxBlobSize);
}

/** Several stores as one, where a digest alone says which has a blob. */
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

  /** A blob that lies where it would not be looked for is as good as absent. */
  async *list(signal?: AbortSignal): AsyncGenerator<Digest> {
    for (const store of this.#stores) {
      for await (const digest of store.list(signal)) if (this.#route(digest) === store) yield digest;
    }
  }

  /** A store that fails takes only its own items with it. */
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
