import { concatChunks } from '../../lib/bytes.ts';
import { compressStream } from '../../lib/compression/zstd.ts';
import { type Blob, type BlobStream, blobTooLargeError } from '../../protocol/blob.ts';
import type { ChunkingSupport } from '../../protocol/chunking.ts';
import { type Digest, isEmptyDigest } from '../../protocol/digest.ts';
import type { BlobStore, ReadOptions, ReadOutcome, WriteOutcome } from './blob-store.ts';

const NO_BYTES = new Uint8Array(0);

/**
 * Applies the protocol's rules that depend only on a digest, so that backends need not: the empty blob always exists,
 * and a blob over the advertised maximum size is rejected.
 */
export class ProtocolRulesStore implements BlobStore {
  readonly chunking: ChunkingSupport | undefined;
  readonly readZstd: BlobStore['readZstd'];
  readonly peekMissing: BlobStore['peekMissing'];
  readonly #store: BlobStore;
  readonly #maxBlobSize: number;

  constructor(store: BlobStore, maxBlobSize = Number.POSITIVE_INFINITY) {
    this.#store = store;
    this.#maxBlobSize = maxBlobSize;
    const { chunking, readZstd, peekMissing } = store;
    this.peekMissing = peekMissing && ((digests) => peekMissing(digests.filter((digest) => !isEmptyDigest(digest))));
    this.readZstd =
      readZstd && ((digest, signal) => (isEmptyDigest(digest) ? compressStream([]) : readZstd(digest, signal)));
    this.chunking = chunking && {
      params: () => chunking.params(),
      split: async (digest, signal) => (isEmptyDigest(digest) ? [] : chunking.split(digest, signal)),
      async splice(digest, chunks, signal) {
        if (digest.size > maxBlobSize) throw blobTooLargeError(digest, maxBlobSize);
        const isEmpty = isEmptyDigest(digest) && chunks.every(({ size }) => size === 0);
        if (!isEmpty) await chunking.splice(digest, chunks, signal);
      },
    };
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const nonEmpty = digests.filter((digest) => !isEmptyDigest(digest));
    return nonEmpty.length > 0 ? this.#store.findMissing(nonEmpty, signal) : [];
  }

  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array> {
    return isEmptyDigest(digest) ? emptyStream() : this.#store.read(digest, options);
  }

  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    return answerOrDelegate(
      digests,
      (digest) => (isEmptyDigest(digest) ? [NO_BYTES] : undefined),
      (rest) => this.#store.readMany(rest, signal),
    );
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    if (blob.digest.size > this.#maxBlobSize) throw blobTooLargeError(blob.digest, this.#maxBlobSize);
    // The empty blob is not stored, but its stream is still consumed to verify it.
    if (isEmptyDigest(blob.digest)) await concatChunks(blob.chunks);
    else await this.#store.write(blob, signal);
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return answerOrDelegate<Blob, WriteOutcome>(
      blobs,
      ({ digest }) => {
        if (digest.size > this.#maxBlobSize) return [blobTooLargeError(digest, this.#maxBlobSize)];
        // `[undefined]` answers that the write succeeded, and a bare `undefined` leaves the blob to the store.
        return isEmptyDigest(digest) ? [undefined] : undefined;
      },
      (rest) => this.#store.writeMany(rest, signal),
    );
  }
}

async function* emptyStream(): AsyncGenerator<Uint8Array> {}

/**
 * Returns an answer for each item, in order. Items that `answerLocally` cannot answer go to `delegate` in one call.
 * A local answer is wrapped in an array, because undefined can itself be an answer.
 */
async function answerOrDelegate<Item, Answer>(
  items: readonly Item[],
  answerLocally: (item: Item) => [Answer] | undefined,
  delegate: (rest: Item[]) => Promise<Answer[]>,
): Promise<Answer[]> {
  const answers = items.map(answerLocally);
  const rest = items.filter((_, index) => !answers[index]);
  const delegated = (rest.length > 0 ? await delegate(rest) : []).values();
  return answers.map((answer) => (answer ? answer[0] : (delegated.next().value as Answer)));
}
