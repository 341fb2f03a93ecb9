import { WireType } from '@bufbuild/protobuf/wire';

/** Writes protobuf fields whose numbers are under 16, for a message whose size is known beforehand. */
export class FieldWriter {
  readonly #bytes: Buffer;
  #at = 0;

  constructor(size: number) {
    this.#bytes = Buffer.allocUnsafe(size);
  }

  /** The tag and length of a field whose contents follow. */
  begin(field: number, length: number): void {
    this.#bytes[this.#at++] = (field << 3) | WireType.LengthDelimited;
    this.#varint(length);
  }

  bytes(field: number, data: Uint8Array): void {
    this.begin(field, data.length);
    this.#bytes.set(data, this.#at);
    this.#at += data.length;
  }

  text(field: number, text: string): void {
    this.begin(field, Buffer.byteLength(text));
    this.#at += this.#bytes.write(text, this.#at);
  }

  number(field: number, value: number | bigint): void {
    this.#bytes[this.#at++] = (field << 3) | WireType.Varint;
    if (isSmall(value)) this.#varint(Number(value));
    else this.#longVarint(BigInt.asUintN(64, BigInt(value)));
  }

  /** Throws rather than let out memory that was not written. */
  finish(): Buffer {
    if (this.#at !== this.#bytes.length) throw new Error(`${this.#at} of ${this.#bytes.length} bytes were written`);
    return this.#bytes;
  }

  #longVarint(value: bigint): void {
    let rest = value;
    for (; rest > 127n; rest >>= 7n) this.#bytes[this.#at++] = Number(rest & 127n) | 128;
    this.#bytes[this.#at++] = Number(rest);
  }

  #varint(value: number): void {
    let rest = value;
    for (; rest > 127; rest >>>= 7) this.#bytes[this.#at++] = (rest & 127) | 128;
    this.#bytes[this.#at++] = rest;
  }
}

/** What a text, bytes or message field takes, with its tag and length. */
export function fieldSize(length: number): number {
  return 1 + varintSize(length) + length;
}

export function varintSize(value: number | bigint): number {
  const bits = isSmall(value) ? 32 - Math.clz32(Number(value)) : BigInt.asUintN(64, BigInt(value)).toString(2).length;
  return Math.max(1, Math.ceil(bits / 7));
}

function isSmall(value: number | bigint): boolean {
  const number = Number(value);
  return number >= 0 && number < 2 ** 32;
}
