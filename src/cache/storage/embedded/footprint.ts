import { KiB } from '../../../lib/units.ts';

/* The store counts the disk space that it takes as a file system does: in whole blocks, and with each file's name. */

export const DISK_BLOCK_SIZE = 4 * KiB;
const DIRECTORY_ENTRY_SIZE = 256;

export function fileFootprint(size: number): number {
  return Math.ceil(size / DISK_BLOCK_SIZE) * DISK_BLOCK_SIZE + DIRECTORY_ENTRY_SIZE;
}
