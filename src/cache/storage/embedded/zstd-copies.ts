import { tapChunks } from '../../../lib/async/streams.ts';
import { compressStream } from '../../../lib/compression/zstd.ts';
import { Doorkeeper } from '../../../lib/doorkeeper.ts';
import { Code, errorMessage, hasCode, KilnError } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { MiB } from '../../../lib/units.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { BlobStore } from '../blob-store.ts';
import { zstdKey } from './keys.ts';
import type { ValueStore } from './value-store.ts';

const MIN_BLOB_SIZE = MiB;
/**
 * A blob that does not compress to this fraction of its size gets no copy. Such data is quick to compress again, and
 * its copy would be large.
 */
const MAX_COMPRESSED_FRACTION = 0.75;
const MAX_TRACKED_READS = 10_000;

export interface ZstdCopiesOptions {
  readonly blobs: BlobStore;
  readonly values: ValueStore;
  readonly maxBlobSize: number;
  readonly log: Logger;
}

/**
 * Serves blobs compressed with zstd. A large blob that has been read that way twice gets a stored compressed copy,
 * which later reads send directly. A copy is evicted like any other value, and is served only while its blob is stored.
 */
export class ZstdCopies implements AsyncDisposable {
  readonly #options: ZstdCopiesOptions;
  /** Remembers the blobs that have been read once, to recognize a second read. */
  readonly #doorkeeper = new Doorkeeper(MAX_TRACKED_READS);
  readonly #closing = new AbortController();
  #copying: Promise<void> | undefined;

  constructor(options: ZstdCopiesOptions) {
    this.#options = options;
  }

  async *read(digest: Digest, signal?: AbortSignal): AsyncGenerator<Uint8Array> {
    const { blobs, maxBlobSize } = this.#options;
    const isEligible = digest.size >= MIN_BLOB_SIZE && digest.size <= maxBlobSize;
    if (isEligible && (yield* this.#readCopy(digest, signal))) return;
    let size = 0;
    yield* tapChunks(compressStream(blobs.read(digest, { signal })), ({ length }) => {
      size += length;
    });
    if (isEligible && size <= digest.size * MAX_COMPRESSED_FRACTION) this.#recordRead(digest, size);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#closing.abort();
    await this.#copying;
  }

  /** Streams a blob's stored copy. Returns false, having yielded nothing, if there is none. */
  async *#readCopy(digest: Digest, signal?: AbortSignal): AsyncGenerator<Uint8Array, boolean> {
    const { blobs, values } = this.#options;
    if ((await blobs.findMissing([digest], signal)).length > 0) return false;
    let hasYielded = false;
    try {
      for await (const chunk of values.read(zstdKey(digest), { signal })) {
        hasYielded = true;
        yield chunk;
      }
      return true;
    } catch (error) {
      if (!hasCode(error, Code.NOT_FOUND)) throw error;
      if (!hasYielded) return false;
      throw new KilnError(Code.UNAVAILABLE, `the zstd copy of ${formatDigest(digest)} was damaged; read it again`);
    }
  }

  /**
   * Starts a copy on a repeated read. Only one is made at a time; a blob that is skipped is reconsidered on its next
   * read.
   */
  #recordRead(digest: Digest, size: number): void {
    const { blobs, values, log } = this.#options;
    const { signal } = this.#closing;
    const name = formatDigest(digest);
    if (this.#doorkeeper.isRepeat(name) && !this.#copying && !signal.aborted) {
      this.#copying = values
        .putFile(zstdKey(digest), size, compressStream(blobs.read(digest, { signal })))
        .catch((error) => log.debug({ digest: name }, `cannot store a zstd copy: ${errorMessage(error)}`))
        .finally(() => {
          this.#copying = undefined;
        });
    }
  }
}
