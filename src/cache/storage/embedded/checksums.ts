import { crc32 } from '@node-rs/crc32';
import { hasErrno } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';

/**
 * A large value is kept in a file, with a checksum for each block of this size, so that a read of a range can be
 * verified without reading the whole file. The checksums only have to detect damage on disk, because the store verifies
 * a blob against its digest when it is uploaded.
 */
export const CHECKSUM_BLOCK_SIZE = 256 * KiB;
export const CHECKSUM_SIZE = 4;

/**
 * Returns the CRC-32 of the key and the block. It covers the key, so that one file cannot pass for another.
 * The store uses @node-rs/crc32 because node:zlib's `crc32` takes twice as long from 4 KiB up (docs/performance.md).
 */
function checksum(key: Buffer, block: Uint8Array): number {
  return crc32(block, crc32(key));
}

/** Computes a value's block checksums incrementally, from pieces of any size. */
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
      // If the last block is partly filled, continue its checksum. Otherwise start a new one.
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

/** Thrown when stored bytes are corrupt or missing. */
export class DamageError extends Error {}

/** Returns whether a read error means that the data is permanently lost. Any other error may be temporary. */
export function isDamage(error: unknown): error is Error {
  return error instanceof DamageError || hasErrno(error, 'EIO');
}

/** Throws a `DamageError` unless the block matches the checksum at `index`. */
export function verifyBlock(key: Buffer, block: Uint8Array, checksums: Buffer, index: number): void {
  const at = index * CHECKSUM_SIZE;
  if (at + CHECKSUM_SIZE > checksums.length || checksums.readUInt32BE(at) !== checksum(key, block)) {
    throw new DamageError(`block ${index} fails its checksum`);
  }
}
