/* Reads and writes XDR (RFC 4506), the encoding of NFS: big-endian numbers, and byte strings padded to four bytes. */

/** A number is a 32-bit word, a bigint is a 64-bit one, and bytes are written after their length. */
export type XdrValue = number | bigint | Uint8Array;

const padLength = (length: number): number => Math.ceil(length / 4) * 4;

export function encodeXdr(values: readonly XdrValue[]): Buffer {
  const measure = (value: XdrValue): number =>
    typeof value === 'number' ? 4 : typeof value === 'bigint' ? 8 : 4 + padLength(value.length);
  const encoded = Buffer.alloc(values.reduce<number>((sum, value) => sum + measure(value), 0));
  let at = 0;
  for (const value of values) {
    if (typeof value === 'number') encoded.writeUInt32BE(value >>> 0, at);
    else if (typeof value === 'bigint') encoded.writeBigUInt64BE(BigInt.asUintN(64, value), at);
    else encoded.set(value, encoded.writeUInt32BE(value.length, at));
    at += measure(value);
  }
  return encoded;
}

/** Reads values in order. Each method throws a RangeError if the message ends too soon. */
export class XdrReader {
  readonly #message: Buffer;
  #at = 0;

  constructor(message: Buffer) {
    this.#message = message;
  }

  readWord(): number {
    return this.#take(4).readUInt32BE();
  }

  readLong(): bigint {
    return this.#take(8).readBigUInt64BE();
  }

  readBytes(): Buffer {
    const length = this.readWord();
    return this.#take(padLength(length)).subarray(0, length);
  }

  #take(length: number): Buffer {
    if (length > this.#message.length - this.#at) throw new RangeError('the message is truncated');
    this.#at += length;
    return this.#message.subarray(this.#at - length, this.#at);
  }
}
