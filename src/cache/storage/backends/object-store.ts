import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { Code, DataMismatchError, hasCode, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { KiB } from '../../../lib/units.ts';
import {
  type Blob,
  type BlobStream,
  type ByteRange,
  blobNotFoundError,
  blobTooLargeError,
  toBlobStream,
  verifyBlob,
  verifyStream,
} from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';

export type ObjectChunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** Raw access to a system that stores bytes by digest. A driver verifies nothing that it reads; `ObjectStore` does. */
export interface ObjectDriver
  extends Pick<StorageBackend, 'maxBlobSize' | 'findMissing' | 'write' | 'remove' | 'list'> {
  /** Returns the object's bytes, or undefined if it does not exist. */
  open(digest: Digest, signal?: AbortSignal): Promise<ObjectChunks | undefined>;

  /**
   * Returns a range of the object's bytes, if the driver knows that the object is still the one that `write` verified.
   * Otherwise it returns undefined, and the whole object is read and hashed. The range is not empty.
   */
  openVerifiedRange?(digest: Digest, range: ByteRange, signal?: AbortSignal): Promise<ObjectChunks | undefined>;

  /** A driver implements `getMany` and `putMany` if one batched request is cheaper than a request for each object. */
  getMany?(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]>;
  putMany?(blobs: readonly Blob[]): Promise<void>;
}

/** How many driver calls one batch operation may have in flight. */
export const MAX_CONCURRENT_OBJECT_CALLS = 16;

/** Reading less than the whole of a blob this small would save little, so it is always hashed. */
const MAX_ALWAYS_HASHED_SIZE = 256 * KiB;

/**
 * Turns an `ObjectDriver` into a backend. Objects carry no checksums, so every read is hashed, except for a range that
 * the driver vouches for. An object that does not match its digest is deleted and reported as not found.
 */
export class ObjectStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly #driver: ObjectDriver;
  readonly #log: Logger;
  readonly #onFailure: (error: unknown) => void;

  /** `onFailure` is told of each failure of the driver, but not of an upload that its sender breaks off. */
  constructor(driver: ObjectDriver, log: Logger, onFailure: (error: unknown) => void = () => {}) {
    this.maxBlobSize = driver.maxBlobSize;
    this.#driver = driver;
    this.#log = log;
    this.#onFailure = onFailure;
  }

  findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.#driver.findMissing(digests, signal).catch((error) => this.#fail(error, signal));
  }

  /** If the whole object is hashed for a range, the range's last chunk is held back until the hash matches. */
  async *read(digest: Digest, { range, signal }: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    const { start, end } = range ?? { start: 0, end: digest.size };
    try {
      const part = await this.#openPart(digest, { start, end }, signal);
      if (part) return yield* part;
      const chunks = await this.#driver.open(digest, signal);
      if (!chunks) throw blobNotFoundError(digest);
      let offset = 0;
      let last: Uint8Array | undefined;
      for await (const chunk of verifyStream(digest, chunks).chunks) {
        signal?.throwIfAborted();
        const wanted = chunk.subarray(Math.max(0, start - offset), Math.max(0, end - offset));
        offset += chunk.length;
        if (wanted.length > 0 && offset < end) yield wanted;
        else if (wanted.length > 0) last = wanted;
      }
      if (last) yield last;
    } catch (error) {
      if (!(error instanceof DataMismatchError)) this.#fail(error, signal);
      await this.#removeDamaged(digest, error);
      throw blobNotFoundError(digest);
    }
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const fetched = await this.#driver.getMany?.(digests).catch((error) => this.#fail(error));
    // `fetched` is undefined if the driver has no `getMany`. Each object is then read with a request of its own.
    const readOne = async (digest: Digest, bytes: Uint8Array | undefined): Promise<Uint8Array | undefined> => {
      if (!fetched) return concatChunks(this.read(digest, { signal }));
      const blob = bytes && tryOrError(() => verifyBlob(digest, bytes));
      return blob instanceof KilnError ? this.#removeDamaged(digest, blob) : bytes;
    };
    const outcomes = new Array<ReadOutcome>(digests.length);
    await forEachConcurrently(digests.entries(), MAX_CONCURRENT_OBJECT_CALLS, async ([index, digest]) => {
      outcomes[index] = await readOne(digest, fetched?.[index]).catch((error) =>
        hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error),
      );
    });
    return outcomes;
  }

  /** Checks for the blob first, so that the upload of a blob that is already stored ends without being received. */
  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    if ((await this.findMissing([blob.digest], signal)).length > 0) await this.#put(blob, signal);
  }

  /** Unlike `write`, this does not check for the blobs first. Their bytes have already been received. */
  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    if (this.#driver.putMany && blobs.every(({ data }) => data.length <= this.maxBlobSize)) {
      const failure = await this.#driver.putMany(blobs).then(() => undefined, KilnError.from);
      if (failure) this.#onFailure(failure);
      return blobs.map(() => failure);
    }
    const outcomes = new Array<WriteOutcome>(blobs.length);
    await forEachConcurrently(blobs.entries(), MAX_CONCURRENT_OBJECT_CALLS, async ([index, blob]) => {
      outcomes[index] = await this.#put(toBlobStream(blob), signal).then(() => undefined, KilnError.from);
    });
    return outcomes;
  }

  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    return this.#driver.remove(digests, signal).catch((error) => this.#fail(error, signal));
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#driver.list(signal);
  }

  async #put(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    if (blob.digest.size > this.maxBlobSize) throw blobTooLargeError(blob.digest, this.maxBlobSize);
    let hasSenderFailed = false;
    async function* readChunks(): AsyncGenerator<Uint8Array> {
      try {
        yield* blob.chunks;
      } catch (error) {
        // A driver that stops reading may throw an AbortError into the stream.
        hasSenderFailed = !(error instanceof Error && error.name === 'AbortError');
        throw error;
      }
    }
    await this.#driver.write({ ...blob, chunks: readChunks() }, signal).catch((error) => {
      throw hasSenderFailed ? KilnError.from(error) : this.#fail(error, signal);
    });
  }

  /** Opens less than the whole object, if that is worth it and the driver vouches for the object. */
  async #openPart(digest: Digest, { start, end }: ByteRange, signal?: AbortSignal): Promise<ObjectChunks | undefined> {
    if (end - start === digest.size || digest.size <= MAX_ALWAYS_HASHED_SIZE) return undefined;
    if (start < end) return this.#driver.openVerifiedRange?.(digest, { start, end }, signal);
    // An empty range must still find the object, so one byte is read and dropped.
    const first = await this.#driver.openVerifiedRange?.(digest, { start: 0, end: 1 }, signal);
    return first && concatChunks(first).then(() => []);
  }

  #fail(error: unknown, signal?: AbortSignal): never {
    if (!signal?.aborted) this.#onFailure(error);
    throw KilnError.from(error);
  }

  async #removeDamaged(digest: Digest, damage: KilnError): Promise<undefined> {
    this.#log.error({ blob: formatDigest(digest) }, `removing a damaged blob: ${damage.message}`);
    await this.remove([digest]);
    return undefined;
  }
}

/** Implements `findMissing` with one call of `has` for each digest, at bounded concurrency. */
export async function findMissingOneByOne(
  digests: readonly Digest[],
  has: (digest: Digest) => Promise<boolean>,
): Promise<Digest[]> {
  const present = new Set<Digest>();
  await forEachConcurrently(digests, MAX_CONCURRENT_OBJECT_CALLS, async (digest) => {
    if (await has(digest)) present.add(digest);
  });
  return digests.filter((digest) => !present.has(digest));
}
