import { execFile } from 'node:child_process';
import { mkdir, rm, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Code, KilnError } from '../errors.ts';
import { DIST_URL } from '../threads/shared-thread.ts';
import { formatDuration, formatSize, MiB } from '../units.ts';
import { getRebuildDirectory, REBUILD_TIMEOUT } from './write-turns.ts';

const PROGRAM = fileURLToPath(new URL('lib/db/sqlite-rebuild-main.js', DIST_URL));
/** VACUUM writes all that is in use to a temporary file, and then again to the write-ahead log, with some overhead. */
const ROOM_PER_USED_BYTE = 2.1;
/** This much is left for the others that write to the disk meanwhile. */
const SPARE_ROOM = 16 * MiB;

/**
 * Rewrites a SQLite file without its free pages, and with incremental auto-vacuum, so that `releaseFreePages` works on
 * it from then on. Other connections read as usual meanwhile, and their writes wait. It is one transaction, so a failure
 * or a crash leaves the file as it was. Throws RESOURCE_EXHAUSTED without starting if the disk has too little room.
 *
 * The work is done by a child process, because a thread cannot be stopped inside a statement.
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
    await new Promise<void>((resolve, reject) => {
      const env = { ...process.env, SQLITE_TMPDIR: directory };
      const options = { env, signal, timeout: REBUILD_TIMEOUT, killSignal: 'SIGKILL' } as const;
      execFile(process.execPath, [PROGRAM, path], options, (error, _, stderr) => {
        if (!error) return resolve();
        const reason = error.killed ? `it took over ${formatDuration(REBUILD_TIMEOUT)}, a fixed limit` : stderr.trim();
        reject(new KilnError(Code.UNAVAILABLE, reason || error.message, { cause: error }));
      });
    });
  } finally {
    await removeRebuildDirectory(path);
  }
}

/** Removes what a rebuild leaves if its server is killed. */
export function removeRebuildDirectory(path: string): Promise<void> {
  return rm(getRebuildDirectory(path), { recursive: true, force: true });
}
