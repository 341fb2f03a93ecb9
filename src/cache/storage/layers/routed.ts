import { zip } from '../../../lib/async/batches.ts';
import { KilnError } from '../../../lib/errors.ts';
import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { Backend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { chooseShard, type Shard } from '../shards.ts';

/** Each blob goes to the first of `limited` that it fits, by size, and otherwise to `fallback`. */
export function bySize(limited: readonly { maxSize: number; store: Backend }[], fallback: Backend): Backend {
  const tiers = limited.toSorted((a, b) => a.maxSize - b.maxSize);
  const route = ({ size }: Digest): Backend =>
    tiers.find(({ maxSize, store }) => size <= Math.min(maxSize, store.maxBlobSize))?.store ?? fallback;
  return new RoutedStore([...tiers.map(({ store }) => store), fallback], route, fallback.maxBlobSize);
}

export function sharded(shards: readonly Shard<Backend>[]): Backend {
  const stores = shards.map(({ target }) => target);
  const maxBlobSize = Math.min(...stores.map((store) => store.maxBlobSize));
  return new RoutedStore(stores, ({ hash }) => chooseShard(shards, hash), maxBlobSize);
}

/** Several stores as one, where a digest alone says which has a blob. */
class RoutedStore implements Backend {
  readonly maxBlobSize: number;
  readonly #stores: ReadonlySet<Backend>;
  readonly #route: (digest: Digest) => Backend;

  constructor(stores: readonly Backend[], route: (digest: Digest) => Backend, maxBlobSize: number) {
    this.maxBlobSize = maxBlobSize;
    this.#stores = new Set(stores);
    this.#route = route;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const groups = this.#group(digests, (digest) => digest);
    const missing = new Set((await Promise.all(groups.map(([store, part]) => store.findMissing(part, signal)))).flat());
    return digests.filter((digest) => missing.has(digest));
  }

  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array> {
    return this.#route(digest).read(digest, options);
  }

  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    return this.#scatter(
      digests,
      (digest) => digest,
      (store, part) => store.readMany(part, signal),
    );
  }

  write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    return this.#route(blob.digest).write(blob, signal);
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return this.#scatter(
      blobs,
      ({ digest }) => digest,
      (store, part) => store.writeMany(part, signal),
    );
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    for (const [store, part] of this.#group(digests, (digest) => digest)) await store.remove(part, signal);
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
    digestOf: (item: Item) => Digest,
    ask: (store: Backend, part: Item[]) => Promise<Answer[]>,
  ): Promise<(Answer | KilnError)[]> {
    const parts = this.#group(items, digestOf).map(async ([store, part]) =>
      zip<Item, Answer | KilnError>(
        part,
        await ask(store, part).catch((error) => part.map(() => KilnError.from(error))),
      ),
    );
    const answers = new Map((await Promise.all(parts)).flat());
    return items.map((item) => answers.get(item) as Answer | KilnError);
  }

  #group<Item>(items: readonly Item[], digestOf: (item: Item) => Digest): [Backend, Item[]][] {
    const groups = new Map([...this.#stores].map((store) => [store, [] as Item[]]));
    for (const item of items) groups.get(this.#route(digestOf(item)))?.push(item);
    return [...groups].filter(([, part]) => part.length > 0);
  }
}
