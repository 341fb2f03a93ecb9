import { copyBytes } from '../../lib/bytes.ts';
import type { Digest } from '../digest.ts';
import { DigestSchema } from '../proto/reapi.ts';
import type { EncodedMessage } from './codec.ts';
import { type ByteSpan, delimitedTag, varintTag } from './field-cursor.ts';

const HASH = delimitedTag(DigestSchema.field.hash);
const SIZE = varintTag(DigestSchema.field.sizeBytes);

/** Encodes a message whose size is known in advance. Field numbers must be under 16, so that each tag is one byte. */
export class FieldWriter {
  readonly #bytes: Buffer;
  /** The finished buffers of the message: slices of `#bytes`, alternating with attached data. */
  readonly #parts: Uint8Array[] = [];
  /** The offset in `#bytes` of the first byte that is not yet in `#parts`. */
  #partStart = 0;
  #at = 0;

  /** `size` is the size of the encoded message, not counting the data that is passed to `attach`. */
  constructor(size: number) {
    this.#bytes = Buffer.allocUnsafe(size);
  }

  /** Writes a varint field, or the tag and length of a field whose contents follow. The value must not be negative. */
  varint(tag: number, value: number): void {
    this.#bytes[this.#at++] = tag;
    let rest = value;
    for (; rest > 127; rest = Math.floor(rest / 128)) this.#bytes[this.#at++] = (rest % 128) | 128;
    this.#bytes[this.#at++] = rest;
  }

  bytes(tag: number, data: Uint8Array): void {
    this.varint(tag, data.length);
    if (data.length > 0) this.#bytes.set(data, this.#at);
    this.#at += data.length;
  }

  /** Writes a bytes field without copying: `data` becomes one of the buffers of the encoded message. */
  attach(tag: number, data: Uint8Array): void {
    this.varint(tag, data.length);
    this.#parts.push(this.#bytes.subarray(this.#partStart, this.#at), data);
    this.#partStart = this.#at;
  }

  /** Writes a bytes, string or message field by copying a range of a buffer. */
  span(tag: number, span: ByteSpan): void {
    this.varint(tag, span.end - span.start);
    copyBytes(span.bytes, span.start, span.end, this.#bytes, this.#at);
    this.#at += span.end - span.start;
  }

  digest(tag: number, digest: Digest): void {
    this.varint(tag, encodedDigestSize(digest));
    this.varint(HASH, digest.fn.hashLength);
    digest.copyHexTo(this.#bytes, this.#at);
    this.#at += digest.fn.hashLength;
    if (digest.size > 0) this.varint(SIZE, digest.size);
  }

  /** Returns the message. Throws if it is not exactly `size` bytes, so that uninitialized memory is never sent. */
  finish(): EncodedMessage {
    if (this.#at !== this.#bytes.length) throw new Error(`${this.#at} of ${this.#bytes.length} bytes were written`);
    this.#parts.push(this.#partStart === 0 ? this.#bytes : this.#bytes.subarray(this.#partStart));
    return this.#parts;
  }
}

/** Returns the size of a varint field, with its tag. */
export function varintFieldSize(value: number): number {
  let size = 2;
  for (let limit = 128; value >= limit; limit *= 128) size++;
  return size;
}

/** Returns the size of a string, bytes or message field, with its tag and length. */
export function delimitedFieldSize(length: number): number {
  return varintFieldSize(length) + length;
}

export function encodedDigestSize({ fn, size }: Digest): number {
  return delimitedFieldSize(fn.hashLength) + (size > 0 ? varintFieldSize(size) : 0);
}
