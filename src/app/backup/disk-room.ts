import { statfsSync } from 'node:fs';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatSize, MiB } from '../../lib/units.ts';

/** A server that shares the disk evicts from its cache to keep this much free. */
const SPARE_ROOM = 64 * MiB;

/** Throws unless a directory's disk has room for `bytes`. `advice` says what to do about that. */
export function assertRoom(directory: string, bytes: number, advice: string): void {
  const { blocks, bavail, bsize } = statfsSync(directory);
  const needed = bytes + Math.min(SPARE_ROOM, (blocks * bsize) / 10);
  // Some file systems report no size.
  if (blocks === 0 || bavail * bsize >= needed) return;
  const problem = `${directory} has ${formatSize(bavail * bsize)} free, and this needs ${formatSize(needed)}`;
  throw new KilnError(Code.RESOURCE_EXHAUSTED, `${problem}; ${advice}`);
}
