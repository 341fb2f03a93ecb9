import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { concat } from '../../../lib/bytes.ts';
import { Code, hasCode, KilnError, WrongDataError } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import {
  type Blob,
  type BlobStream,
  blobNotFound,
  blobTooLarge,
  streamOf,
  verifyBlob,
  verifyStream,
} from '../../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { Backend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';

export type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** A place that keeps bytes under digests, and knows nothing of checking them. */
export interface Objects extends Pick<Backend, 'maxBlobSize' | 'findMissing' | 'write' | 'remove' | 'list'> {
  /** Undefined if there is no such object. */
  open(digest: Digest, signal?: AbortSignal): Promise<Chunks | undefined>;

  /** For a place where one call for many beats many calls. */
  getMany?(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]>;
  putMany?(blobs: readonly Blob[]): Promise<void>;
}

/** For each batch. */
export const OBJECTS_AT_ONCE = 16;

/** Makes a `Backend` of plain objects. They carry no checksums of Kiln's, so every read is hashed. */
export class ObjectStore implements Backend {
  readonly maxBlobSize: number;
  readonly #objects: Objects;
  readonly #log: Logger;

  constructor(objects: Objects, log: Logger) {
    this.maxBlobSize = objects.maxBlobSize;
    this.#objects = objects;
    this.#log = log;
  }

  findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.#objects.findMissing(digests, signal).catch(rethrow);
  }

  /** A range costs a read of the whole, and its last chunk is held back until all of that has been checked. */
  async *read(digest: Digest, { range, signal }: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    const { start, end } = range ?? { start: 0, end: digest.size };
    try {
      const chunks = await this.#objects.open(digest, signal);
      if (!chunks) throw blobNotFound(digest);
      let at = 0;
      let last: Uint8Array | undefined;
      for await (const chunk of verifyStream(digest, chunks).chunks) {
        signal?.throwIfAborted();
        const wanted = chunk.subarray(Math.max(0, start - at), Math.max(0, end - at));
        at += chunk.length;
        if (wanted.length > 0 && at < end) yield wanted;
        else if (wanted.length > 0) last = wanted;
      }
      if (last) yield last;
    } catch (error) {
      if (!(error instanceof WrongDataError)) rethrow(error);
      await this.#discard(digest, error);
      throw blobNotFound(digest);
    }
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const found = await this.#objects.getMany?.(digests).catch(rethrow);
    const readOne = async (digest: Digest, bytes: Uint8Array | undefined): Promise<Uint8Array | undefined> => {
      if (!found) return concat(this.read(digest, { signal }));
      const blob = bytes && attempt(() => verifyBlob(digest, bytes));
      return blob instanceof KilnError ? this.#discard(digest, blob) : bytes;
    };
    const outcomes = new Array<ReadOutcome>(digests.length);
    await forEachConcurrently(digests.entries(), OBJECTS_AT_ONCE, async ([index, digest]) => {
      outcomes[index] = await readOne(digest, found?.[index]).catch((error) =>
        hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error),
      );
    });
    return outcomes;
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    if ((await this.findMissing([blob.digest], signal)).length > 0) await this.#put(blob, signal);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    if (this.#objects.putMany && blobs.every(({ data }) => data.length <= this.maxBlobSize)) {
      const failure = await this.#objects.putMany(blobs).then(() => undefined, KilnError.from);
      return blobs.map(() => failure);
    }
    const outcomes = new Array<WriteOutcome>(blobs.length);
    await forEachConcurrently(blobs.entries(), OBJECTS_AT_ONCE, async ([index, blob]) => {
      outcomes[index] = await this.#put(streamOf(blob), signal).then(() => undefined, KilnError.from);
    });
    return outcomes;
  }

  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    return this.#objects.remove(digests, signal).catch(rethrow);
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#objects.list(signal);
  }

  async #put(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    if (blob.digest.size > this.maxBlobSize) throw blobTooLarge(blob.digest, this.maxBlobSize);
    await this.#objects.write(blob, signal).catch(rethrow);
  }

  async #discard(digest: Digest, damage: KilnError): Promise<undefined> {
    this.#log.error({ blob: formatDigest(digest) }, `removing a damaged blob: its ${damage.message}`);
    await this.remove([digest]);
    return undefined;
  }
}

/** Asks about each digest by itself, a bounded number at once. */
export async function missingOneByOne(
  digests: readonly Digest[],
  has: (digest: Digest) => Promise<boolean>,
): Promise<Digest[]> {
  const present = new Set<Digest>();
  await forEachConcurrently(digests, OBJECTS_AT_ONCE, async (digest) => {
    if (await has(digest)) present.add(digest);
  });
  return digests.filter((digest) => !present.has(digest));
}

function rethrow(error: unknown): never {
  throw KilnError.from(error);
}
