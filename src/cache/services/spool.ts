import { randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { passing } from '../../lib/async/streams.ts';
import { TooLargeError } from '../../lib/errors.ts';
import { readAt, writeFully } from '../../lib/fs/files.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import { type BlobStream, verifyStream } from '../../protocol/blob.ts';
import { type Digest, digestOfStream } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { tryAgainLater } from '../../protocol/wire/messages.ts';

/** Bytes whose digest is now known, and which can be read any number of times until they are disposed of. */
export interface Spooled extends AsyncDisposable {
  readonly digest: Digest;
  read(start?: number, end?: number): AsyncGenerator<Uint8Array>;
  stream(): BlobStream;
}

/** Up to here, bytes stay in memory. */
export const SPOOL_MEMORY = MiB;
const READ_CHUNK = 256 * KiB;

/** A store needs a blob's digest before its bytes. This holds those that come without one, until they are all here. */
export class Spool {
  readonly #folder: string;
  readonly #maxBytes: number;
  #bytes = 0;

  /** `maxBytes` bounds the disk space of all that it holds. */
  constructor(folder: string, maxBytes: number) {
    this.#folder = folder;
    this.#maxBytes = maxBytes;
  }

  async take(chunks: AsyncIterable<Uint8Array>, fn: DigestFunction, maxSize: number): Promise<Spooled> {
    let head: Uint8Array[] = [];
    let file: FileHandle | undefined;
    let [size, charged] = [0, 0];
    const release = async (): Promise<void> => {
      this.#bytes -= charged;
      charged = 0;
      await file?.close();
    };
    const keep = async (chunk: Uint8Array): Promise<void> => {
      size += chunk.length;
      if (size > Math.min(maxSize, this.#maxBytes)) throw this.#tooLarge(maxSize);
      if (size <= SPOOL_MEMORY) return void head.push(chunk);
      this.#charge(size - charged);
      charged = size;
      file ??= await this.#open();
      await writeFully(file, head.length > 0 ? Buffer.concat([...head, chunk]) : chunk);
      head = [];
    };
    try {
      const digest = await digestOfStream(fn, passing(chunks, keep));
      const whole = Buffer.concat(head.splice(0));
      async function* read(start = 0, end = size): AsyncGenerator<Uint8Array> {
        if (!file) return yield whole.subarray(start, end);
        for (let at = start; at < Math.min(end, size); at += READ_CHUNK) {
          yield await readAt(file, at, Math.min(READ_CHUNK, end - at));
        }
      }
      return { digest, read, stream: () => verifyStream(digest, read()), [Symbol.asyncDispose]: release };
    } catch (error) {
      await release();
      throw error;
    }
  }

  #charge(bytes: number): void {
    if (this.#bytes + bytes > this.#maxBytes) {
      throw tryAgainLater(`transfers in progress fill ${formatSize(this.#maxBytes)} (the limit spooled-bytes)`);
    }
    this.#bytes += bytes;
  }

  /** The file has no name once it is open, so no crash leaves it behind. */
  async #open(): Promise<FileHandle> {
    const path = join(this.#folder, `kiln-spool-${randomUUID()}`);
    const file = await open(path, 'wx+', 0o600);
    await unlink(path).catch(() => {});
    return file;
  }

  #tooLarge(maxSize: number): TooLargeError {
    const [size, limit] = maxSize < this.#maxBytes ? [maxSize, 'blob-size'] : [this.#maxBytes, 'spooled-bytes'];
    return new TooLargeError(`the data is larger than ${formatSize(size)} (the limit ${limit})`);
  }
}
