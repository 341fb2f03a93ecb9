import { randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { tapChunks } from '../../lib/async/streams.ts';
import { TooLargeError } from '../../lib/errors.ts';
import { readFileRange, writeFully } from '../../lib/fs/files.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import { type BlobStream, verifyStream } from '../../protocol/blob.ts';
import { computeStreamDigest, type Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { serverBusyError } from '../../protocol/wire/messages.ts';

/** Bytes whose digest is now known, and which can be read any number of times until they are disposed of. */
export interface SpooledBlob extends AsyncDisposable {
  readonly digest: Digest;
  read(start?: number, end?: number): AsyncGenerator<Uint8Array>;
  stream(): BlobStream;
}

/** Up to here, bytes stay in memory. */
export const MAX_SPOOL_MEMORY = MiB;
const READ_CHUNK_SIZE = 256 * KiB;

/** A store needs a blob's digest before its bytes. This holds those that come without one, until they are all here. */
export class Spool {
  readonly #directory: string;
  readonly #maxBytes: number;
  #bytes = 0;

  /** `maxBytes` bounds the disk space of all that it holds. */
  constructor(directory: string, maxBytes: number) {
    this.#directory = directory;
    this.#maxBytes = maxBytes;
  }

  async receive(chunks: AsyncIterable<Uint8Array>, fn: DigestFunction, maxSize: number): Promise<SpooledBlob> {
    let head: Uint8Array[] = [];
    let file: FileHandle | undefined;
    let [size, reserved] = [0, 0];
    const release = async (): Promise<void> => {
      this.#bytes -= reserved;
      reserved = 0;
      await file?.close();
    };
    const append = async (chunk: Uint8Array): Promise<void> => {
      size += chunk.length;
      if (size > Math.min(maxSize, this.#maxBytes)) throw this.#createTooLargeError(maxSize);
      if (size <= MAX_SPOOL_MEMORY) return void head.push(chunk);
      this.#reserveDisk(size - reserved);
      reserved = size;
      file ??= await this.#openTempFile();
      await writeFully(file, head.length > 0 ? Buffer.concat([...head, chunk]) : chunk);
      head = [];
    };
    try {
      const digest = await computeStreamDigest(fn, tapChunks(chunks, append));
      const whole = Buffer.concat(head.splice(0));
      async function* read(start = 0, end = size): AsyncGenerator<Uint8Array> {
        if (!file) return yield whole.subarray(start, end);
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
      throw serverBusyError(`transfers in progress fill ${formatSize(this.#maxBytes)} (the limit spooled-bytes)`);
    }
    this.#bytes += bytes;
  }

  /** The file has no name once it is open, so no crash leaves it behind. */
  async #openTempFile(): Promise<FileHandle> {
    const path = join(this.#directory, `kiln-spool-${randomUUID()}`);
    const file = await open(path, 'wx+', 0o600);
    await unlink(path).catch(() => {});
    return file;
  }

  #createTooLargeError(maxSize: number): TooLargeError {
    const [size, limit] = maxSize < this.#maxBytes ? [maxSize, 'blob-size'] : [this.#maxBytes, 'spooled-bytes'];
    return new TooLargeError(`the data is larger than ${formatSize(size)} (the limit ${limit})`);
  }
}
