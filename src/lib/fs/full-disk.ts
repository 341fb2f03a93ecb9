import { statfsSync } from 'node:fs';
import { MiB } from '../units.ts';

/** File systems start to refuse writes a little before their last block is used. */
const MIN_FREE_BYTES = MiB;
/** Root may use the blocks that other users cannot, except for about this much, which ext4 reserves for itself. */
const EXT4_RESERVED_BYTES = 16 * MiB;
/** A process that has just run out of inodes may have deleted a few files again, so this few still counts as full. */
const MIN_FREE_INODES = 8;

/** Tells whether a file system is out of blocks or inodes. One that reports neither count is never considered full. */
export function isDiskFull(path: string): boolean {
  // `bfree` counts all free blocks, and `bavail` those open to users other than root. `files` and `ffree` count inodes.
  const { blocks, bfree, bavail, bsize, files, ffree } = statfsSync(path);
  const freeBytes = Math.max(bavail * bsize, process.getuid?.() === 0 ? bfree * bsize - EXT4_RESERVED_BYTES : 0);
  return (blocks > 0 && freeBytes < MIN_FREE_BYTES) || (files > 0 && ffree < MIN_FREE_INODES);
}
