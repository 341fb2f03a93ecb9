import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { Code, DataMismatchError, hasCode, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import {
  type Blob,
  type BlobStream,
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

  /** A driver implements `getMany` and `putMany` if one batched request is cheaper than a request for each object. */
  getMany?(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]>;
  putMany?(blobs: readonly Blob[]): Promise<void>;
}

/** How many driver calls one batch operation may have in flight. */
export const MAX_CONCURRENT_OBJECT_CALLS = 16;

/**
 * Turns an `ObjectDriver` into a backend. Objects carry no checksums, so every read is hashed. An object that does not
 * match its digest is deleted and reported as not found.
 */
export class ObjectStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly #driver: ObjectDriver;
  readonly #log: Logger;

  constructor(driver: ObjectDriver, log: Logger) {
    this.maxBlobSize = driver.maxBlobSize;
    this.#driver = driver;
    this.#log = log;
  }

  findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.#driver.findMissing(digests, signal).catch(throwAsKilnError);
  }

  /**
   * Reads and hashes the whole object, even for a range. The range's last chunk is held back until the hash matches.
   */
  async *read(digest: Digest, { range, signal }: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    const { start, end } = range ?? { start: 0, end: digest.size };
    try {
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
      if (!(error instanceof DataMismatchError)) throwAsKilnError(error);
      await this.#removeDamaged(digest, error);
      throw blobNotFoundError(digest);
    }
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const fetched = await this.#driver.getMany?.(digests).catch(throwAsKilnError);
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
      return blobs.map(() => failure);
    }
    const outcomes = new Array<WriteOutcome>(blobs.length);
    await forEachConcurrently(blobs.entries(), MAX_CONCURRENT_OBJECT_CALLS, async ([index, blob]) => {
      outcomes[index] = await this.#put(toBlobStream(blob), signal).then(() => undefined, KilnError.from);
    });
    return outcomes;
  }

  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    return this.#driver.remove(digests, signal).catch(throwAsKilnError);
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#driver.list(signal);
  }

  async #put(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    if (blob.digest.size > this.maxBlobSize) throw blobTooLargeError(blob.digest, this.maxBlobSize);
    await this.#driver.write(blob, signal).catch(throwAsKilnError);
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

function throwAsKilnError(error: unknown): never {
  throw KilnError.from(error);
}
