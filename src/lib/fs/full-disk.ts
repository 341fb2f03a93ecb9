import { statfsSync } from 'node:fs';
import { MiB } from '../units.ts';

/** File systems refuse a write a little before their last block. */
const LEAST_ROOM = MiB;
/** Root may use the blocks that are not available to others, but for those which ext4 keeps for itself. */
const KEPT_FROM_ROOT = 16 * MiB;
/** A process that has just failed to create its files may have given a few inodes back. */
const LEAST_INODES = 8;

/** Tells whether a file system is out of blocks or of inodes. One that counts neither is never full. */
export function isDiskFull(path: string): boolean {
  const { blocks, bfree, bavail, bsize, files, ffree } = statfsSync(path);
  const room = Math.max(bavail * bsize, process.getuid?.() === 0 ? bfree * bsize - KEPT_FROM_ROOT : 0);
  return (blocks > 0 && room < LEAST_ROOM) || (files > 0 && ffree < LEAST_INODES);
}
