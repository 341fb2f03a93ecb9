import type { WireType } from '@bufbuild/protobuf/wire';

/** Sizes and lengths are under 2^49, so a number holds them exactly. */
const LONGEST_EXACT_VARINT = 7;
export const LONGEST_VARINT = 10;

/** A place in an encoded message, for paths where the library's reader costs too much. It never throws. */
export class WireCursor<Bytes extends Uint8Array = Buffer> {
  readonly bytes: Bytes;
  at = 0;

  constructor(bytes: Bytes) {
    this.bytes = bytes;
  }

  /** Steps past this field's tag, if that is next and before `end`. */
  enter(number: number, type: WireType, end: number): boolean {
    const isNext = this.at < end && this.bytes[this.at] === ((number << 3) | type);
    if (isNext) this.at++;
    return isNext;
  }

  /** One that is cut short or too long leaves the cursor past every end. */
  varint(longest = LONGEST_EXACT_VARINT): number {
    let value = 0;
    for (let count = 0, scale = 1; count < longest; count++, scale *= 128) {
      const byte = this.bytes[this.at++] ?? 128;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    this.at = Number.POSITIVE_INFINITY;
    return 0;
  }

  /** Reads a length, and gives the end of what follows it. */
  end(): number {
    const length = this.varint();
    return this.at + length;
  }
}
