import { concatChunks } from '../../lib/bytes.ts';
import { compressStream } from '../../lib/compression/zstd.ts';
import { type Blob, type BlobStream, blobTooLargeError } from '../../protocol/blob.ts';
import type { ChunkingSupport } from '../../protocol/chunking.ts';
import { type Digest, isEmptyDigest } from '../../protocol/digest.ts';
import type { BlobStore, ReadOptions, ReadOutcome, WriteOutcome } from './blob-store.ts';

const NO_BYTES = new Uint8Array(0);

/**
 * Answers what the protocol settles from a digest alone, so that no backend has to: the empty blob is always there,
 * and a blob over the advertised size is refused.
 */
export class ProtocolRulesStore implements BlobStore {
  readonly chunking: ChunkingSupport | undefined;
  readonly readZstd: BlobStore['readZstd'];
  readonly #store: BlobStore;
  readonly #maxBlobSize: number;

  constructor(store: BlobStore, maxBlobSize = Number.POSITIVE_INFINITY) {
    this.#store = store;
    this.#maxBlobSize = maxBlobSize;
    const { chunking, readZstd } = store;
    this.readZstd =
      readZstd && ((digest, signal) => (isEmptyDigest(digest) ? compressStream([]) : readZstd(digest, signal)));
    this.chunking = chunking && {
      params: () => chunking.params(),
      split: async (digest, signal) => (isEmptyDigest(digest) ? [] : chunking.split(digest, signal)),
      async splice(digest, chunks, signal) {
        if (digest.size > maxBlobSize) throw blobTooLargeError(digest, maxBlobSize);
        if (!isEmptyDigest(digest) || chunks.some(({ size }) => size > 0))
          await chunking.splice(digest, chunks, signal);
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
    if (isEmptyDigest(blob.digest)) await concatChunks(blob.chunks);
    else await this.#store.write(blob, signal);
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return answerOrDelegate<Blob, WriteOutcome>(
      blobs,
      ({ digest }) => {
        if (digest.size > this.#maxBlobSize) return [blobTooLargeError(digest, this.#maxBlobSize)];
        return isEmptyDigest(digest) ? [undefined] : undefined;
      },
      (rest) => this.#store.writeMany(rest, signal),
    );
  }
}

async function* emptyStream(): AsyncGenerator<Uint8Array> {}

/** Answers each item from `known` where that has an answer, and the rest with one call of `ask`. */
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
