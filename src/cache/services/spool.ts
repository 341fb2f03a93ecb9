import { randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { tapChunks } from '../../lib/async/streams.ts';
import { TooLargeError } from '../../lib/errors.ts';
import { readFileRange, writeFully } from '../../lib/fs/files.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import { BLOB_SIZE_HINT, type BlobStream, verifyStream } from '../../protocol/blob.ts';
import { computeStreamDigest, type Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { serverBusyError } from '../../protocol/status.ts';

/** Spooled bytes with their digest. They can be read any number of times until they are disposed of. */
export interface SpooledBlob extends AsyncDisposable {
  readonly digest: Digest;
  read(start?: number, end?: number): AsyncGenerator<Uint8Array>;
  stream(): BlobStream;
}

/** A blob of up to this size is kept in memory. A larger one goes to a temporary file. */
export const MAX_SPOOL_MEMORY = MiB;
const READ_CHUNK_SIZE = 256 * KiB;

/**
 * Buffers blobs whose digest is not known in advance. A store needs a blob's digest before its bytes, so such a blob
 * waits here until all of it has arrived and been hashed.
 */
export class Spool {
  readonly #directory: string;
  readonly #maxBytes: number;
  #bytes = 0;

  /** `maxBytes` bounds the total disk space of the spooled blobs. */
  constructor(directory: string, maxBytes: number) {
    this.#directory = directory;
    this.#maxBytes = maxBytes;
  }

  /** Reads and hashes all of `chunks`. Throws `TooLargeError` past `maxSize`. The caller must dispose of the result. */
  async receive(chunks: AsyncIterable<Uint8Array>, fn: DigestFunction, maxSize: number): Promise<SpooledBlob> {
    // The chunks stay in memory until the blob outgrows it. The blob then moves to a file, and reserves disk space.
    let buffered: Uint8Array[] = [];
    let file: FileHandle | undefined;
    let size = 0;
    let reservedDiskBytes = 0;
    const release = async (): Promise<void> => {
      this.#bytes -= reservedDiskBytes;
      reservedDiskBytes = 0;
      await file?.close();
    };
    const append = async (chunk: Uint8Array): Promise<void> => {
      size += chunk.length;
      if (size > Math.min(maxSize, this.#maxBytes)) throw this.#createTooLargeError(maxSize);
      if (size <= MAX_SPOOL_MEMORY) {
        buffered.push(chunk);
        return;
      }
      this.#reserveDisk(size - reservedDiskBytes);
      reservedDiskBytes = size;
      file ??= await this.#openTempFile();
      await writeFully(file, buffered.length > 0 ? Buffer.concat([...buffered, chunk]) : chunk);
      buffered = [];
    };
    try {
      const digest = await computeStreamDigest(fn, tapChunks(chunks, append));
      // This is empty if the blob went to a file.
      const inMemory = Buffer.concat(buffered.splice(0));
      async function* read(start = 0, end = size): AsyncGenerator<Uint8Array> {
        if (!file) return yield inMemory.subarray(start, end);
        for (let at = start; at < Math.min(end, size); at += READ_CHUNK_SIZE) {
          yield await readFileRange(file, at, Math.min(READ_CHUNK_SIZE, end - at));
        }
      }
      return { digest, read, stream: () => verifyStream(digest, read()), [Symbol.asyncDispose]: release };
    } catch (error) {
      await release();
      throw error;
    }
  }

  #reserveDisk(bytes: number): void {
    if (this.#bytes + bytes > this.#maxBytes) {
      throw serverBusyError(
        `the spool is full: transfers in progress use all ${formatSize(this.#maxBytes)} (raise it with --limit spooled-bytes=SIZE)`,
      );
    }
    this.#bytes += bytes;
  }

  /** Unlinks the file as soon as it is open, so that a crash does not leave it behind. */
  async #openTempFile(): Promise<FileHandle> {
    const path = join(this.#directory, `kiln-spool-${randomUUID()}`);
    const file = await open(path, 'wx+', 0o600);
    await unlink(path).catch(() => {});
    return file;
  }

  #createTooLargeError(maxSize: number): TooLargeError {
    const hint = maxSize < this.#maxBytes ? BLOB_SIZE_HINT : 'raise it with --limit spooled-bytes=SIZE';
    const limit = formatSize(Math.min(maxSize, this.#maxBytes));
    return new TooLargeError(`the data is larger than the limit of ${limit} (${hint})`);
  }
}
