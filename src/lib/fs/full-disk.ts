import { statfsSync } from 'node:fs';
import { MiB } from '../units.ts';

/** File systems refuse a write a little before their last block. */
const MIN_FREE_BYTES = MiB;
/** Root may use the blocks that are not available to others, but for those which ext4 keeps for itself. */
const EXT4_RESERVED_BYTES = 16 * MiB;
/** A process that has just failed to create its files may have given a few inodes back. */
const MIN_FREE_INODES = 8;

/** Tells whether a file system is out of blocks or of inodes. One that counts neither is never full. */
export function isDiskFull(path: string): boolean {
  const { blocks, bfree, bavail, bsize, files, ffree } = statfsSync(path);
  const freeBytes = Math.max(bavail * bsize, process.getuid?.() === 0 ? bfree * bsize - EXT4_RESERVED_BYTES : 0);
  return (blocks > 0 && freeBytes < MIN_FREE_BYTES) || (files > 0 && ffree < MIN_FREE_INODES);
}
