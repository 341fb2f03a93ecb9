import { LRUCache } from 'lru-cache';
import { sliceBytes } from '../../../lib/bytes.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFoundError, blobTooLargeError } from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';

/** An estimate of the heap that an entry's key, digest and wrapper objects take. */
const ENTRY_OVERHEAD_BYTES = 400;
const CHUNK_SIZE = 256 * KiB;

/** Stores blobs in this process's memory, and evicts the least recently used. */
export class MemoryStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly #blobs: LRUCache<string, { digest: Digest; data: Uint8Array }>;
  /** Bytes buffered by uploads in progress. They have a separate budget, equal to the store's size. */
  #uploadingBytes = 0;

  constructor(maxSize: number) {
    this.maxBlobSize = Math.floor(maxSize / 2);
    this.#blobs = new LRUCache({
      maxSize,
      sizeCalculation: ({ data }) => Math.min(maxSize, data.length + ENTRY_OVERHEAD_BYTES),
    });
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    return digests.filter((digest) => !this.#get(digest));
  }

  async *read(digest: Digest, { range }: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    const data = this.#get(digest);
    if (!data) throw blobNotFoundError(digest);
    yield* sliceBytes(data.subarray(range?.start, range?.end), CHUNK_SIZE);
  }

  async readMany(digests: readonly Digest[]): Promise<ReadOutcome[]> {
    return digests.map((digest) => this.#get(digest));
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    if (this.#get(digest)) return;
    if (digest.size > this.maxBlobSize) throw blobTooLargeError(digest, this.maxBlobSize);
    const parts: Uint8Array[] = [];
    let received = 0;
    try {
      for await (const chunk of chunks) {
        parts.push(chunk);
        received += chunk.length;
        this.#uploadingBytes += chunk.length;
        if (this.#uploadingBytes > this.#blobs.maxSize) {
          throw new KilnError(
            Code.RESOURCE_EXHAUSTED,
            'uploads in progress fill the !lru-storage; try again later, or raise its size in the config',
          );
        }
      }
      this.#put(digest, parts);
    } finally {
      this.#uploadingBytes -= received;
    }
  }

  async writeMany(blobs: readonly Blob[]): Promise<WriteOutcome[]> {
    return blobs.map(({ digest, data }) => {
      if (digest.size > this.maxBlobSize) return blobTooLargeError(digest, this.maxBlobSize);
      if (!this.#get(digest)) this.#put(digest, [data]);
      return undefined;
    });
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    for (const digest of digests) this.#blobs.delete(formatDigest(digest));
  }

  async *list(): AsyncGenerator<Digest> {
    // The copy keeps the listing stable while reads and writes reorder the cache.
    yield* [...this.#blobs.values()].map(({ digest }) => digest);
  }

  #get(digest: Digest): Uint8Array | undefined {
    return this.#blobs.get(formatDigest(digest))?.data;
  }

  /** Copies the bytes into an unpooled buffer. A view would keep the whole request or buffer pool behind it alive. */
  #put(digest: Digest, parts: readonly Uint8Array[]): void {
    const data = Buffer.allocUnsafeSlow(digest.size);
    let offset = 0;
    for (const part of parts) {
      data.set(part, offset);
      offset += part.length;
    }
    this.#blobs.set(formatDigest(digest), { digest, data });
  }
}
