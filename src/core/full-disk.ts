import { statfsSync } from 'node:fs';
import { MiB } from './units.ts';

/** File systems refuse a write a little before their last block. */
const LEAST_ROOM = MiB;

/** One that does not count its blocks is never full. */
export function isDiskFull(path: string): boolean {
  const { blocks, bfree, bavail, bsize } = statfsSync(path);
  return blocks > 0 && (process.getuid?.() === 0 ? bfree : bavail) * bsize < LEAST_ROOM;
}
