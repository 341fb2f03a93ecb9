import { isUtf8 } from 'node:buffer';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { asBuffer } from '../../lib/bytes.ts';
import { invalidArgument, type KilnError } from '../../lib/errors.ts';
import { MAX_MESSAGE_PARTS } from './message-parts.ts';

/** A range of a buffer. It is much cheaper to create than a `subarray` view. */
export interface ByteSpan {
  readonly bytes: Buffer;
  readonly start: number;
  readonly end: number;
}

/** The low three bits of a tag are its wire type, and the rest are its field number. */
const WIRE_TYPE_MASK = 7;
export const MAX_VARINT_SIZE = 10;
const NO_BYTES = Buffer.alloc(0);

export function toSpan(bytes: Uint8Array): ByteSpan {
  return { bytes: asBuffer(bytes), start: 0, end: bytes.length };
}

export function viewSpan({ bytes, start, end }: ByteSpan): Buffer {
  return bytes.subarray(start, end);
}

/** Returns the tag of a string, bytes or message field. */
export function delimitedTag({ number }: { readonly number: number }): number {
  return (number << 3) | WireType.LengthDelimited;
}

export function varintTag({ number }: { readonly number: number }): number {
  return (number << 3) | WireType.Varint;
}

/**
 * Iterates over the fields of an encoded message without allocating an object for each. It is for hot paths, where
 * decoding with protobuf-es costs too much. As a `ByteSpan`, the cursor covers the contents of the current field.
 * Its methods throw INVALID_ARGUMENT if the message is malformed.
 */
export class FieldCursor implements ByteSpan {
  readonly bytes: Buffer;
  tag = 0;
  /** The offset at which the current field begins, including its tag. */
  fieldStart = 0;
  start = 0;
  end: number;
  /** A varint field's value, which is exact up to 2^53. A negative number reads as about 2^64. */
  value = 0;
  readonly #limit: number;
  readonly #name: string;
  #count = 0;

  /** `name` identifies the message in errors. */
  constructor({ bytes, start, end }: ByteSpan, name: string) {
    this.bytes = bytes;
    this.end = start;
    this.#limit = end;
    this.#name = name;
  }

  /** Moves to the next field. Returns false if there is none. */
  next(): boolean {
    if (this.end === this.#limit) return false;
    this.fieldStart = this.end;
    this.#readField();
    if ((this.tag & WIRE_TYPE_MASK) === WireType.StartGroup) this.#skipGroup();
    else if ((this.tag & WIRE_TYPE_MASK) === WireType.EndGroup)
      throw this.#malformed('an end-group tag has no matching start');
    return true;
  }

  /** Returns a cursor over the nested message in the current field. */
  enter(): FieldCursor {
    return new FieldCursor(this, this.#name);
  }

  /** Returns the contents of the current field as a span that stays valid when the cursor moves on. */
  span(): ByteSpan {
    return { bytes: this.bytes, start: this.start, end: this.end };
  }

  text(): string {
    // An undefined encoding means UTF-8.
    const text = this.bytes.toString(undefined, this.start, this.end);
    // Decoding replaces invalid UTF-8 with U+FFFD, so only a string that contains one needs the full check.
    if (text.includes('\uFFFD') && !isUtf8(viewSpan(this))) throw this.#malformed('a string is not UTF-8');
    return text;
  }

  /** A negative int32 is encoded in 64 bits, which `value` does not hold exactly, so it is decoded again. */
  int32(): number {
    return this.value < 2 ** 31 ? this.value : Number(BigInt.asIntN(32, this.int64()));
  }

  int64(): bigint {
    return BigInt(Number.isSafeInteger(this.value) ? this.value : new BinaryReader(viewSpan(this)).int64());
  }

  #readField(): void {
    if (++this.#count > MAX_MESSAGE_PARTS)
      throw this.#malformed(`it has over ${MAX_MESSAGE_PARTS} parts, a fixed limit`);
    const tag = this.#readVarint();
    // A tag under 8 has the field number 0.
    if (tag < 8 || tag >= 2 ** 32) throw this.#malformed('a field number is invalid');
    this.tag = tag;
    this.start = this.end;
    const type = tag & WIRE_TYPE_MASK;
    if (type === WireType.LengthDelimited) {
      const length = this.#readVarint();
      this.start = this.end;
      this.#skip(length);
    } else if (type === WireType.Varint) this.value = this.#readVarint();
    else if (type === WireType.Bit64) this.#skip(8);
    else if (type === WireType.Bit32) this.#skip(4);
    else if (type > WireType.Bit32) throw this.#malformed(`the wire type ${type} is invalid`);
  }

  #skip(length: number): void {
    if (length > this.#limit - this.end) throw this.#malformed('it ends inside a field');
    // V8 may hold the length as a float. The `| 0` keeps offsets as small integers, which are faster.
    this.end = (this.end + length) | 0;
  }

  #skipGroup(): void {
    for (let depth = 1; depth > 0; ) {
      this.#readField();
      if ((this.tag & WIRE_TYPE_MASK) === WireType.StartGroup) depth++;
      else if ((this.tag & WIRE_TYPE_MASK) === WireType.EndGroup) depth--;
    }
  }

  #readVarint(): number {
    const first = this.bytes[this.end] as number;
    if (this.end < this.#limit && first < 128) {
      this.end++;
      return first;
    }
    let value = 0;
    for (let count = 0, scale = 1; count < MAX_VARINT_SIZE && this.end < this.#limit; count++, scale *= 128) {
      const byte = this.bytes[this.end++] as number;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw this.#malformed('a varint is truncated or too long');
  }

  #malformed(problem: string): KilnError {
    return invalidArgument(this.#name, `not a valid message (${problem})`);
  }
}

/** Returns the contents of the field with this tag. If it is repeated, the last one wins, as protobuf specifies. */
export function findField(message: ByteSpan, tag: number, name: string): ByteSpan | undefined {
  let found: ByteSpan | undefined;
  for (const field = new FieldCursor(message, name); field.next(); ) if (field.tag === tag) found = field.span();
  return found;
}

/**
 * Returns the contents of a string, bytes or message field, or an empty buffer if the field is absent or the message is
 * malformed. It never throws, so use it only for fields that are informational.
 */
export function peekField(message: Uint8Array, number: number): Buffer {
  const tag = delimitedTag({ number });
  try {
    for (const field = new FieldCursor(toSpan(message), 'message'); field.next(); ) {
      if (field.tag === tag) return viewSpan(field);
    }
  } catch {
    // A malformed message is treated as one without the field.
  }
  return NO_BYTES;
}
