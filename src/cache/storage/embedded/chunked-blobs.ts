import { without } from '../../../lib/async/batches.ts';
import { pace } from '../../../lib/async/pace.ts';
import { asBuffer, concat, slices } from '../../../lib/bytes.ts';
import { Code, hasCode, KilnError, WrongDataError } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import {
  type Blob,
  type BlobStream,
  type ByteRange,
  blobNotFound,
  blobOf,
  verifyStream,
} from '../../../protocol/blob.ts';
import type { Chunking } from '../../../protocol/chunking.ts';
import { type Digest, formatDigest, withSize } from '../../../protocol/digest.ts';
import { CDC_PARAMS, cutByContent } from '../../../protocol/fastcdc.ts';
import { type BlobStore, type ReadOptions, type ReadOutcome, type WriteOutcome, writeAll } from '../blob-store.ts';
import { blobKey, manifestKey } from './keys.ts';
import type { Values } from './values.ts';

/** A blob up to this size is always whole, so no manifest names another. */
const LARGEST_CHUNK = 4 * CDC_PARAMS.averageSize;
/** A client's chunks that are smaller than this, on average, would cost more to look up than they save. */
const SMALLEST_AVERAGE = 16 * KiB;
const SIZE_BYTES = 6;
const CHUNKS_AT_ONCE = 8;

export interface ChunkedOptions {
  readonly whole: BlobStore;
  readonly values: Values;
  /** While a blob is being split it is there twice. */
  readonly maxSplitSize: number;
  readonly onStoredWhole: (digest: Digest) => void;
}

/**
 * Keeps a large blob either whole, or as a manifest: the list of its chunks, which are blobs that others may share. A
 * manifest counts only while all of its chunks are there, and a use of it is a use of each.
 */
export class ChunkedBlobs implements BlobStore {
  readonly chunking: Chunking;
  readonly #options: ChunkedOptions;
  readonly #whole: BlobStore;
  readonly #splitting = new Map<string, Promise<Digest[]>>();

  constructor(options: ChunkedOptions) {
    this.#options = options;
    this.#whole = options.whole;
    this.chunking = {
      params: async () => CDC_PARAMS,
      split: (digest) => this.#split(digest),
      splice: (digest, chunks, signal) => this.#splice(digest, chunks, signal),
    };
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const missing = await this.#whole.findMissing(digests);
    const chunked: Digest[] = [];
    for (const digest of missing) {
      if (digest.size <= LARGEST_CHUNK) continue;
      if (await this.#chunksOf(digest)) chunked.push(digest);
      // A manifest is read and checked without leaving the event loop.
      await pace();
    }
    return chunked.length > 0 ? without(missing, chunked) : missing;
  }

  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array> {
    return digest.size > LARGEST_CHUNK ? this.#readLarge(digest, options) : this.#whole.read(digest, options);
  }

  async readMany(digests: readonly Digest[]): Promise<ReadOutcome[]> {
    const outcomes = await this.#whole.readMany(digests);
    for (const [place, digest] of digests.entries()) {
      if (outcomes[place] || digest.size <= LARGEST_CHUNK) continue;
      outcomes[place] = await concat(this.#readLarge(digest)).catch((error) =>
        hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error),
      );
    }
    return outcomes;
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const isLarge = blob.digest.size > LARGEST_CHUNK;
    if (isLarge && (await this.#chunksOf(blob.digest))) return;
    await this.#whole.write(blob, signal);
    if (isLarge && blob.digest.size <= this.#options.maxSplitSize) this.#options.onStoredWhole(blob.digest);
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return this.#whole.writeMany(blobs, signal);
  }

  /** A blob that is split meanwhile is found by its manifest, which is stored before the whole goes. */
  async *#readLarge(digest: Digest, options: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    let { start, end } = options.range ?? { start: 0, end: digest.size };
    try {
      for await (const data of this.#whole.read(digest, options)) {
        start += data.length;
        yield data;
      }
    } catch (error) {
      const chunks = hasCode(error, Code.NOT_FOUND) && (await this.#chunksOf(digest));
      if (!chunks) throw error;
      try {
        yield* this.#readChunks(chunks, { start, end }, options.signal);
      } catch (failure) {
        throw hasCode(failure, Code.NOT_FOUND) ? blobNotFound(digest) : failure;
      }
    }
  }

  async *#readChunks(
    chunks: readonly Digest[],
    { start, end }: ByteRange,
    signal?: AbortSignal,
  ): AsyncGenerator<Uint8Array> {
    let at = 0;
    for (const chunk of chunks) {
      const range = { start: Math.max(0, start - at), end: Math.min(chunk.size, end - at) };
      if (range.start < range.end) yield* this.read(chunk, { range, signal });
      at += chunk.size;
      // A small chunk is read without leaving the event loop.
      await pace();
    }
  }

  /** Returns a blob's chunks, if it has a manifest and every chunk is stored. */
  async #chunksOf(digest: Digest): Promise<Digest[] | undefined> {
    const manifest = await this.#options.values.get(manifestKey(digest));
    const chunks = manifest && decodeManifest(digest, manifest);
    return chunks && (await this.#whole.findMissing(chunks)).length === 0 ? chunks : undefined;
  }

  async #split(digest: Digest): Promise<Digest[]> {
    if (digest.size <= LARGEST_CHUNK) {
      if ((await this.#whole.findMissing([digest])).length > 0) throw blobNotFound(digest);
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
    const known = await this.#chunksOf(digest);
    if (known) return known;
    if (digest.size > maxSplitSize)
      throw new KilnError(
        Code.NOT_FOUND,
        `blob ${formatDigest(digest)} is too large a part of the store to split; read it whole`,
      );
    const chunks: Digest[] = [];
    const unstored: Blob[] = [];
    for await (const data of cutByContent(this.#readLarge(digest))) {
      const chunk = blobOf(digest.fn, data);
      chunks.push(chunk.digest);
      if (unstored.push(chunk) === CHUNKS_AT_ONCE) await writeAll(this.#whole, unstored.splice(0));
    }
    await writeAll(this.#whole, unstored);
    await this.#keepManifest(digest, chunks);
    await values.remove(blobKey(digest));
    return chunks;
  }

  async #splice(digest: Digest, given: readonly Digest[], signal?: AbortSignal): Promise<void> {
    const chunks = given.filter(({ size }) => size > 0);
    const size = chunks.reduce((sum, chunk) => sum + chunk.size, 0);
    if (size !== digest.size)
      throw new WrongDataError(`of the chunks has ${size} bytes, and the digest ${formatDigest(digest)}`);
    if ((await this.findMissing([digest])).length === 0) return;
    const [missing] = await this.findMissing(chunks);
    if (missing) throw blobNotFound(missing);
    const blob = verifyStream(digest, this.#readChunks(chunks, { start: 0, end: size }, signal));
    const isWorthKeepingAsChunks =
      size > LARGEST_CHUNK &&
      size >= chunks.length * SMALLEST_AVERAGE &&
      chunks.every(({ size }) => size <= LARGEST_CHUNK);
    if (!isWorthKeepingAsChunks) return this.write(blob, signal);
    for await (const _ of blob.chunks);
    await this.#keepManifest(digest, chunks);
  }

  async #keepManifest(digest: Digest, chunks: readonly Digest[]): Promise<void> {
    await this.#options.values.put(manifestKey(digest), encodeManifest(chunks));
    // In a store that is too small, storing the last chunks may have evicted the first.
    const [evicted] = await this.#whole.findMissing(chunks);
    if (evicted) throw blobNotFound(evicted);
  }
}

/** For each chunk its hash, and its size in six bytes. */
function encodeManifest(chunks: readonly Digest[]): Buffer {
  return Buffer.from(
    chunks.map(({ hash, size }) => hash + size.toString(16).padStart(2 * SIZE_BYTES, '0')).join(''),
    'hex',
  );
}

function decodeManifest(whole: Digest, manifest: Uint8Array): Digest[] {
  const sizeAt = whole.fn.hashLength / 2;
  return [...slices(manifest, sizeAt + SIZE_BYTES)]
    .map(asBuffer)
    .map((entry) =>
      withSize({ fn: whole.fn, hash: entry.toString('hex', 0, sizeAt) }, entry.readUIntBE(sizeAt, SIZE_BYTES)),
    );
}
