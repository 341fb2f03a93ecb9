import { excluding } from '../../../lib/async/batches.ts';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { asBuffer, concatChunks, sliceBytes } from '../../../lib/bytes.ts';
import { Code, DataMismatchError, hasCode, KilnError } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import {
  type Blob,
  type BlobStream,
  type ByteRange,
  blobNotFoundError,
  createBlob,
  verifyStream,
} from '../../../protocol/blob.ts';
import type { ChunkingSupport } from '../../../protocol/chunking.ts';
import { type Digest, formatDigest, toSizedDigest } from '../../../protocol/digest.ts';
import { chunkByContent, DEFAULT_CDC_PARAMS } from '../../../protocol/fastcdc.ts';
import { type BlobStore, type ReadOptions, type ReadOutcome, type WriteOutcome, writeBlobs } from '../blob-store.ts';
import { blobKey, manifestKey } from './keys.ts';
import type { ValueStore } from './value-store.ts';

/** A blob up to this size is never split, and no chunk is larger. So a manifest never refers to another manifest. */
const MAX_CHUNK_SIZE = 4 * DEFAULT_CDC_PARAMS.averageSize;
/**
 * A spliced blob is stored whole if its chunks are smaller than this on average, because their lookups cost too much.
 */
const MIN_AVERAGE_CHUNK_SIZE = 16 * KiB;
/** The length of a chunk's size field in a manifest. */
const SIZE_BYTES = 6;
const CHUNKS_PER_WRITE = 8;

export interface ChunkingBlobStoreOptions {
  /** The store of whole blobs, which also holds the chunks. */
  readonly inner: BlobStore;
  /** The key-value store under `inner`. Manifests are kept in it directly. */
  readonly values: ValueStore;
  /** The largest blob that may be split. While a blob is being split it takes its space twice. */
  readonly maxSplitSize: number;
  /** Called when a blob that could be split has been stored whole. */
  readonly onStoredWhole: (digest: Digest) => void;
}

/**
 * Stores a large blob either whole or as a manifest, which is the list of its chunks' digests. Chunks are ordinary
 * blobs, so several manifests can share one. A chunked blob exists only while all of its chunks do, and accessing it
 * accesses each of them.
 */
export class ChunkingBlobStore implements BlobStore {
  readonly chunking: ChunkingSupport;
  readonly #options: ChunkingBlobStoreOptions;
  readonly #inner: BlobStore;
  /** The splits in progress, by digest, so that concurrent requests for one blob share a split. */
  readonly #splitting = new Map<string, Promise<Digest[]>>();

  constructor(options: ChunkingBlobStoreOptions) {
    this.#options = options;
    this.#inner = options.inner;
    this.chunking = {
      params: async () => DEFAULT_CDC_PARAMS,
      split: (digest) => this.#split(digest),
      splice: (digest, chunks, signal) => this.#splice(digest, chunks, signal),
    };
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const missing = await this.#inner.findMissing(digests);
    const chunked: Digest[] = [];
    for (const digest of missing) {
      if (digest.size <= MAX_CHUNK_SIZE) continue;
      if (await this.#findChunks(digest)) chunked.push(digest);
      // Reading and checking a manifest can complete synchronously, so let other calls run.
      await yieldIfDue();
    }
    return chunked.length > 0 ? excluding(missing, chunked) : missing;
  }

  /** Reading a manifest renews it, but a manifest is small and does not keep its chunks. */
  readonly peekMissing = async (digests: readonly Digest[]): Promise<Digest[]> => {
    const { values } = this.#options;
    const isStoredWhole = await values.hasBlobs(digests, false);
    const missing: Digest[] = [];
    for (const digest of digests.filter((_, index) => !isStoredWhole[index])) {
      const manifest = digest.size > MAX_CHUNK_SIZE && (await values.get(manifestKey(digest)));
      const hasChunks = manifest && (await values.hasBlobs(decodeManifest(digest, manifest), false)).every(Boolean);
      if (!hasChunks) missing.push(digest);
      await yieldIfDue();
    }
    return missing;
  };

  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array> {
    return digest.size > MAX_CHUNK_SIZE ? this.#readLarge(digest, options) : this.#inner.read(digest, options);
  }

  async readMany(digests: readonly Digest[]): Promise<ReadOutcome[]> {
    const outcomes = await this.#inner.readMany(digests);
    for (const [index, digest] of digests.entries()) {
      if (outcomes[index] || digest.size <= MAX_CHUNK_SIZE) continue;
      outcomes[index] = await concatChunks(this.#readLarge(digest)).catch((error) =>
        hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error),
      );
    }
    return outcomes;
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const isLarge = blob.digest.size > MAX_CHUNK_SIZE;
    if (isLarge && (await this.#findChunks(blob.digest))) return;
    await this.#inner.write(blob, signal);
    if (isLarge && blob.digest.size <= this.#options.maxSplitSize) this.#options.onStoredWhole(blob.digest);
  }

  /** Unlike `write`, this neither looks for a blob's manifest nor calls `onStoredWhole`, so its blobs stay whole. */
  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return this.#inner.writeMany(blobs, signal);
  }

  /**
   * If the blob is split during the read, continues from its chunks. A split stores the manifest before it removes the
   * blob.
   */
  async *#readLarge(digest: Digest, options: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    let { start, end } = options.range ?? { start: 0, end: digest.size };
    try {
      for await (const data of this.#inner.read(digest, options)) {
        start += data.length;
        yield data;
      }
    } catch (error) {
      const chunks = hasCode(error, Code.NOT_FOUND) && (await this.#findChunks(digest));
      if (!chunks) throw error;
      try {
        yield* this.#readChunks(chunks, { start, end }, options.signal);
      } catch (failure) {
        throw hasCode(failure, Code.NOT_FOUND) ? blobNotFoundError(digest) : failure;
      }
    }
  }

  async *#readChunks(
    chunks: readonly Digest[],
    { start, end }: ByteRange,
    signal?: AbortSignal,
  ): AsyncGenerator<Uint8Array> {
    let offset = 0;
    for (const chunk of chunks) {
      const range = { start: Math.max(0, start - offset), end: Math.min(chunk.size, end - offset) };
      if (range.start < range.end) yield* this.read(chunk, { range, signal });
      offset += chunk.size;
      // Reading a small chunk can complete synchronously, so let other calls run.
      await yieldIfDue();
    }
  }

  /** Returns a blob's chunks, if it has a manifest and every chunk is stored. */
  async #findChunks(digest: Digest): Promise<Digest[] | undefined> {
    const manifest = await this.#options.values.get(manifestKey(digest));
    const chunks = manifest && decodeManifest(digest, manifest);
    return chunks && (await this.#inner.findMissing(chunks)).length === 0 ? chunks : undefined;
  }

  async #split(digest: Digest): Promise<Digest[]> {
    if (digest.size <= MAX_CHUNK_SIZE) {
      if ((await this.#inner.findMissing([digest])).length > 0) throw blobNotFoundError(digest);
      return [digest];
    }
    const key = formatDigest(digest);
    const splitting =
      this.#splitting.get(key) ?? this.#storeAsChunks(digest).finally(() => this.#splitting.delete(key));
    this.#splitting.set(key, splitting);
    return splitting;
  }

  async #storeAsChunks(digest: Digest): Promise<Digest[]> {
    const { values, maxSplitSize } = this.#options;
    const existing = await this.#findChunks(digest);
    if (existing) return existing;
    if (digest.size > maxSplitSize) {
      // NOT_FOUND makes a client fall back to reading the blob whole.
      throw new KilnError(
        Code.NOT_FOUND,
        `blob ${formatDigest(digest)} is too large to split in a store of this size; ` +
          `read it whole, or raise --max-size`,
      );
    }
    const chunks: Digest[] = [];
    const pending: Blob[] = [];
    for await (const data of chunkByContent(this.#readLarge(digest))) {
      const chunk = createBlob(digest.fn, data);
      chunks.push(chunk.digest);
      if (pending.push(chunk) === CHUNKS_PER_WRITE) await writeBlobs(this.#inner, pending.splice(0));
    }
    await writeBlobs(this.#inner, pending);
    await this.#writeManifest(digest, chunks);
    // The chunks replace the whole copy.
    await values.remove(blobKey(digest));
    return chunks;
  }

  async #splice(digest: Digest, requestedChunks: readonly Digest[], signal?: AbortSignal): Promise<void> {
    const chunks = requestedChunks.filter(({ size }) => size > 0);
    const size = chunks.reduce((sum, chunk) => sum + chunk.size, 0);
    if (size !== digest.size) {
      // `DataMismatchError` starts its message with the word "data".
      throw new DataMismatchError(`of the chunks has ${size} bytes, which does not match ${formatDigest(digest)}`);
    }
    if ((await this.findMissing([digest])).length === 0) return;
    const [missing] = await this.findMissing(chunks);
    if (missing) throw blobNotFoundError(missing);
    const blob = verifyStream(digest, this.#readChunks(chunks, { start: 0, end: size }, signal));
    const isWorthKeepingAsChunks =
      size > MAX_CHUNK_SIZE &&
      size >= chunks.length * MIN_AVERAGE_CHUNK_SIZE &&
      chunks.every(({ size }) => size <= MAX_CHUNK_SIZE);
    if (!isWorthKeepingAsChunks) return this.write(blob, signal);
    // Consume the stream, to verify that the chunks hash to the digest.
    for await (const _ of blob.chunks);
    await this.#writeManifest(digest, chunks);
  }

  async #writeManifest(digest: Digest, chunks: readonly Digest[]): Promise<void> {
    await this.#options.values.put(manifestKey(digest), encodeManifest(chunks));
    // If the store is too small, storing the last chunks may have evicted the first ones.
    const [evicted] = await this.#inner.findMissing(chunks);
    if (evicted) throw blobNotFoundError(evicted);
  }
}

/** A manifest lists each chunk's hash, followed by its size as six big-endian bytes. */
function encodeManifest(chunks: readonly Digest[]): Buffer {
  return Buffer.from(
    chunks.map(({ hash, size }) => hash + size.toString(16).padStart(2 * SIZE_BYTES, '0')).join(''),
    'hex',
  );
}

function decodeManifest(blob: Digest, manifest: Uint8Array): Digest[] {
  const hashBytes = blob.fn.hashLength / 2;
  return [...sliceBytes(manifest, hashBytes + SIZE_BYTES)]
    .map(asBuffer)
    .map((entry) =>
      toSizedDigest(
        { fn: blob.fn, hash: entry.toString('hex', 0, hashBytes) },
        entry.readUIntBE(hashBytes, SIZE_BYTES),
      ),
    );
}
