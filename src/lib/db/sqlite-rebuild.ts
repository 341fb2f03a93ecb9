import { mkdir, rm, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Code, KilnError } from '../errors.ts';
import { formatSize, MiB } from '../units.ts';
import { runVacuum } from './sqlite-vacuum.ts';
import { getRebuildDirectory, REBUILD_TIMEOUT } from './write-turns.ts';

/** VACUUM writes all that is in use to a temporary file, and then again to the write-ahead log, with some overhead. */
const ROOM_PER_USED_BYTE = 2.1;
/** This much is left for the others that write to the disk meanwhile. */
const SPARE_ROOM = 16 * MiB;

/**
 * Rewrites a SQLite file without its free pages, and with incremental auto-vacuum, so that `releaseFreePages` works on
 * it from then on. Other connections read as usual meanwhile, and their writes wait. It is one transaction, so a failure
 * or a crash leaves the file as it was. Throws RESOURCE_EXHAUSTED without starting if the disk has too little room.
 */
export async function rebuildSqlite(path: string, usedBytes: number, signal: AbortSignal): Promise<void> {
  const { bavail, bsize } = await statfs(dirname(path));
  const needed = Math.ceil((ROOM_PER_USED_BYTE * usedBytes + SPARE_ROOM) / MiB) * MiB;
  if (bavail * bsize < needed) {
    throw new KilnError(
      Code.RESOURCE_EXHAUSTED,
      `that needs ${formatSize(needed)} of free disk space for a moment; free some space, or lower --limit kept-builds=SIZE`,
    );
  }
  const directory = getRebuildDirectory(path);
  await mkdir(directory, { recursive: true });
  try {
    await runVacuum(path, { tempDir: directory, timeoutMs: REBUILD_TIMEOUT, signal });
  } finally {
    await removeRebuildDirectory(path);
  }
}

/** Removes what a rebuild leaves if its server is killed. */
export function removeRebuildDirectory(path: string): Promise<void> {
  return rm(getRebuildDirectory(path), { recursive: true, force: true });
}
