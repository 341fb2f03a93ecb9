import { concatChunks } from '../../../lib/bytes.ts';
import { KilnError } from '../../../lib/errors.ts';
import { type Blob, type BlobStream, blobNotFoundError } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { BlobStore, ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { MAX_INLINE_SIZE } from './engine/engine.ts';
import { blobKey } from './keys.ts';
import type { ValueStore } from './value-store.ts';

/** Holds the blobs that the embedded store keeps in one piece. `ChunkingBlobStore` wraps it to add chunked ones. */
export class EmbeddedBlobStore implements BlobStore {
  readonly #values: ValueStore;

  constructor(values: ValueStore) {
    this.#values = values;
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const isStored = await this.#values.hasBlobs(digests);
    return digests.filter((_, index) => !isStored[index]);
  }

  read(digest: Digest, { range, signal }: ReadOptions = {}): AsyncIterable<Uint8Array> {
    return this.#values.read(blobKey(digest), { range, signal, notFound: () => blobNotFoundError(digest) });
  }

  readMany(digests: readonly Digest[]): Promise<ReadOutcome[]> {
    return this.#values.getMany(digests, blobKey);
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    const key = blobKey(digest);
    try {
      if ((await this.findMissing([digest])).length === 0) return;
      // A small blob is stored in the store's append-only log, and a large one in a file of its own.
      if (digest.size <= MAX_INLINE_SIZE) await this.#values.put(key, await concatChunks(chunks));
      else await this.#values.putFile(key, digest.size, chunks);
    } catch (error) {
      throw KilnError.from(error);
    }
  }

  writeMany(blobs: readonly Blob[]): Promise<WriteOutcome[]> {
    return this.#values.putMany(blobs.map(({ digest, data }) => ({ key: blobKey(digest), data })));
  }
}
