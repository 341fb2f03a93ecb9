import { KiB } from '../../../lib/units.ts';

export const DISK_BLOCK_SIZE = 4 * KiB;
const DIRECTORY_ENTRY_SIZE = 256;

/** Estimates the disk space that a file takes: whole blocks, plus its directory entry. */
export function fileFootprint(size: number): number {
  return Math.ceil(size / DISK_BLOCK_SIZE) * DISK_BLOCK_SIZE + DIRECTORY_ENTRY_SIZE;
}
