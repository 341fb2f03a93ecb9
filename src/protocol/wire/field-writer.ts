import type { Digest } from '../../core/digest.ts';
import { DigestSchema } from '../../proto/reapi.ts';
import { delimitedTag, type Span, varintTag } from './field-cursor.ts';

const HASH = delimitedTag(DigestSchema.field.hash);
const SIZE = varintTag(DigestSchema.field.sizeBytes);
/** Up to here a loop copies bytes faster than a call into the runtime does. */
const SHORT_COPY = 48;

/** Writes fields whose numbers are under 16 into one buffer, for a message whose size is known beforehand. */
export class FieldWriter {
  readonly #bytes: Buffer;
  #at = 0;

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

  span(tag: number, span: Span): void {
    this.varint(tag, span.end - span.start);
    this.#at = copySpan(span, this.#bytes, this.#at);
  }

  digest(tag: number, digest: Digest): void {
    this.varint(tag, digestSize(digest));
    this.varint(HASH, digest.fn.hashLength);
    digest.copyHexTo(this.#bytes, this.#at);
    this.#at += digest.fn.hashLength;
    if (digest.size > 0) this.varint(SIZE, digest.size);
  }

  /** Throws rather than let out memory that was not written. */
  finish(): Buffer {
    if (this.#at !== this.#bytes.length) throw new Error(`${this.#at} of ${this.#bytes.length} bytes were written`);
    return this.#bytes;
  }
}

/** Copies a span to `at`, and returns where it ends there. */
export function copySpan({ bytes, start, end }: Span, target: Uint8Array, at: number): number {
  if (end - start > SHORT_COPY) target.set(new Uint8Array(bytes.buffer, bytes.byteOffset + start, end - start), at);
  else for (let from = start, to = at; from < end; ) target[to++] = bytes[from++] as number;
  return at + end - start;
}

/** Returns the size of a varint field, with its tag. */
export function varintFieldSize(value: number): number {
  let size = 2;
  for (let limit = 128; value >= limit; limit *= 128) size++;
  return size;
}

/** Returns the size of a text, bytes or message field, with its tag and length. */
export function delimitedFieldSize(length: number): number {
  return varintFieldSize(length) + length;
}

export function digestSize({ fn, size }: Digest): number {
  return delimitedFieldSize(fn.hashLength) + (size > 0 ? varintFieldSize(size) : 0);
}
