import { crc32 } from 'node:zlib';
import { KiB } from '../../core/units.ts';

/**
 * A value is checksummed in blocks, so that any range can be checked before it is sent, at a fraction of the cost of
 * hashing all of it again. The hash itself was checked when the value came in.
 */
export const BLOCK_SIZE = 256 * KiB;
export const CHECKSUM_SIZE = 4;

/** Covers the key too, so a damaged catalog cannot pass one value off as another. */
export function checksum(key: Buffer, block: Uint8Array): number {
  const seed = crc32(key);
  // zlib restarts the sum when an empty array has no memory behind it.
  return block.length === 0 ? seed : crc32(block, seed);
}

/** Thrown by a read that finds other bytes than were written. */
export class DamageError extends Error {}

/** A small value as the catalog holds it: its checksum, then its bytes. */
export function seal(key: Buffer, data: Uint8Array): Buffer {
  const sealed = Buffer.allocUnsafe(CHECKSUM_SIZE + data.length);
  sealed.writeUInt32BE(checksum(key, data));
  sealed.set(data, CHECKSUM_SIZE);
  return sealed;
}

export function unseal(key: Buffer, sealed: Buffer): Buffer {
  const data = sealed.subarray(CHECKSUM_SIZE);
  checkBlock(key, data, sealed, 0);
  return data;
}

/** Checks a block against number `index` of a list of checksums. */
export function checkBlock(key: Buffer, block: Uint8Array, checksums: Buffer, index: number): void {
  const at = index * CHECKSUM_SIZE;
  if (at + CHECKSUM_SIZE > checksums.length || checksums.readUInt32BE(at) !== checksum(key, block)) {
    throw new DamageError(`block ${index} fails its checksum`);
  }
}
