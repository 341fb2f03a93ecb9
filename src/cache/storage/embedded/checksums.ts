import { crc32 } from '@node-rs/crc32';
import { hasErrno } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';

/**
 * A value's file is checksummed in blocks, so that any range can be checked before it is sent, at a fraction of the cost of
 * hashing all of it again. The hash itself was checked when the value came in.
 */
export const CHECKSUM_BLOCK_SIZE = 256 * KiB;
export const CHECKSUM_SIZE = 4;

/** This is zlib's CRC-32, at three times its speed. It covers the key, so that one file cannot pass for another. */
function checksum(key: Buffer, block: Uint8Array): number {
  return crc32(block, crc32(key));
}

/** Computes the checksums of a value that comes in pieces of any size. */
export class BlockChecksummer {
  readonly #seed: number;
  readonly #sums: number[] = [];
  #size = 0;

  constructor(key: Buffer) {
    this.#seed = crc32(key);
  }

  add(piece: Uint8Array): void {
    for (let at = 0; at < piece.length; ) {
      const filled = this.#size % CHECKSUM_BLOCK_SIZE;
      const part = piece.subarray(at, at + CHECKSUM_BLOCK_SIZE - filled);
      this.#sums.push(crc32(part, filled > 0 ? this.#sums.pop() : this.#seed));
      at += part.length;
      this.#size += part.length;
    }
  }

  finish(): Buffer {
    const checksums = Buffer.allocUnsafe(this.#sums.length * CHECKSUM_SIZE);
    for (const [index, sum] of this.#sums.entries()) checksums.writeUInt32BE(sum, index * CHECKSUM_SIZE);
    return checksums;
  }
}

/** A read throws this when it finds other bytes than were written. */
export class DamageError extends Error {}

/** Says whether a read's failure means that the bytes are lost. Any other failure may pass. */
export function isDamage(error: unknown): error is Error {
  return error instanceof DamageError || hasErrno(error, 'EIO');
}

/** Checks a block against number `index` of a list of checksums. */
export function verifyBlock(key: Buffer, block: Uint8Array, checksums: Buffer, index: number): void {
  const at = index * CHECKSUM_SIZE;
  if (at + CHECKSUM_SIZE > checksums.length || checksums.readUInt32BE(at) !== checksum(key, block)) {
    throw new DamageError(`block ${index} fails its checksum`);
  }
}
