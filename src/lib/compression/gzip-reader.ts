import { createInflateRaw, type InflateRaw } from 'node:zlib';
import { asBuffer } from '../bytes.ts';
import { DataMismatchError } from '../errors.ts';
import { KiB } from '../units.ts';

/** The two identifying bytes of gzip, and its only compression method. */
const MAGIC = Buffer.of(0x1f, 0x8b, 0x08);
const FIXED_HEADER_LENGTH = 10;
const MAX_HEADER_LENGTH = 128 * KiB;
const TRAILER_LENGTH = 8;
const EMPTY = Buffer.alloc(0);

/** Flags of the header's fourth byte. */
const HAS_HEADER_CHECKSUM = 0x02;
const HAS_EXTRA = 0x04;
const HAS_NAME = 0x08;
const HAS_COMMENT = 0x10;

export function startsWithGzipMember(data: Uint8Array): boolean {
  return MAGIC.equals(data.subarray(0, MAGIC.length));
}

/**
 * Reads the content of a gzip file (RFC 1952) that arrives in pieces, and ignores any other bytes that follow it. Such
 * bytes make zlib's own gunzip fail and drop the end of the content. Checksums are not verified.
 */
export class GzipReader implements Disposable {
  readonly #onContent: (content: Uint8Array) => void;
  /** The start of a member's header, until it is complete. */
  #header: Buffer = EMPTY;
  #body: InflateRaw | undefined;
  #trailerLeft = 0;
  #hasEnded = false;

  /** `onContent` may dispose of the reader, to stop it. */
  constructor(onContent: (content: Uint8Array) => void) {
    this.#onContent = onContent;
  }

  /** Resolves once all content in `data` has been passed on. Throws `DataMismatchError` if a member is damaged. */
  async push(data: Uint8Array): Promise<void> {
    let rest = asBuffer(data);
    while (rest.length > 0 && !this.#hasEnded) {
      rest = this.#body ? await this.#readBody(this.#body, rest) : this.#readUpToBody(rest);
    }
  }

  [Symbol.dispose](): void {
    this.#hasEnded = true;
    this.#body?.destroy();
  }

  /** Passes over the last member's trailer, any padding and the next header. Returns the bytes after them. */
  #readUpToBody(data: Buffer): Buffer {
    let start = Math.min(this.#trailerLeft, data.length);
    this.#trailerLeft -= start;
    while (this.#header.length === 0 && data[start] === 0) start++;
    const bytes = this.#header.length > 0 ? Buffer.concat([this.#header, data]) : data.subarray(start);
    this.#hasEnded = bytes.length >= MAGIC.length && !startsWithGzipMember(bytes);
    if (this.#hasEnded) return EMPTY;
    const length = measureHeader(bytes);
    if (Math.min(length, bytes.length) > MAX_HEADER_LENGTH) throw new DataMismatchError('has an endless gzip header');
    this.#header = length > bytes.length ? Buffer.from(bytes) : EMPTY;
    if (length > bytes.length) return EMPTY;
    // `#readBody` learns of an error by the stream's closing.
    this.#body = createInflateRaw({ chunkSize: 64 * KiB }).on('error', () => {});
    this.#body.on('data', this.#onContent);
    return bytes.subarray(length);
  }

  /** Returns the bytes after the member's compressed data, if that ends in `data`. */
  async #readBody(body: InflateRaw, data: Buffer): Promise<Buffer> {
    const before = body.bytesWritten;
    // zlib emits all of a write's output before its callback. If it fails, it closes and never calls back.
    await new Promise<void>((resolve) => {
      body.once('close', resolve);
      body.write(data, () => {
        body.off('close', resolve);
        resolve();
      });
    });
    if (this.#hasEnded) return EMPTY;
    if (body.errored) throw new DataMismatchError(`is damaged gzip: ${body.errored.message}`);
    const rest = data.subarray(body.bytesWritten - before);
    if (rest.length > 0) {
      body.destroy();
      this.#body = undefined;
      this.#trailerLeft = TRAILER_LENGTH;
    }
    return rest;
  }
}

/** Returns the length of the header that `bytes` begins with, or more than its length if the header is incomplete. */
function measureHeader(bytes: Buffer): number {
  const flags = bytes[3] ?? 0;
  let length = FIXED_HEADER_LENGTH;
  if (flags & HAS_EXTRA) length += 2 + (bytes.length < length + 2 ? 0 : bytes.readUInt16LE(length));
  for (const flag of [HAS_NAME, HAS_COMMENT]) {
    if (!(flags & flag)) continue;
    const end = bytes.indexOf(0, length);
    if (end < 0) return Number.POSITIVE_INFINITY;
    length = end + 1;
  }
  return flags & HAS_HEADER_CHECKSUM ? length + 2 : length;
}
