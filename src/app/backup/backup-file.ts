import { randomBytes } from 'node:crypto';
import { existsSync, realpathSync, statSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { Code, KilnError } from '../../lib/errors.ts';
import { syncDirectory, writeFully } from '../../lib/fs/files.ts';
import { listSqliteNames, type SqlitePlace } from './place.ts';
import type { BackupSink } from './write-archive.ts';

/**
 * Runs `write`, and puts what it writes in a file that only its owner can read. The file appears, or replaces an earlier
 * one, only once it is complete and synced. A named pipe or a device is written to directly.
 */
export async function writeBackupFile<T>(
  given: string,
  place: SqlitePlace,
  write: (sink: BackupSink) => Promise<T>,
): Promise<T> {
  const stats = statSync(given, { throwIfNoEntry: false });
  if (stats?.isDirectory()) throw refusal(`${given} is a directory; give the path of a file in it`);
  if (!existsSync(dirname(given))) throw refusal(`there is no directory ${dirname(given)}; create it first`);
  if (stats && !stats.isFile()) {
    await using device = await open(given, 'w');
    return await write((chunk) => writeFully(device, chunk));
  }
  const path = stats ? realpathSync(given) : given;
  if (isServersFile(path, place)) throw refusal(`${given} has the name of one of the server's files; choose another`);
  const partial = `${path}.${randomBytes(4).toString('hex')}.partial`;
  await using file = await open(partial, 'wx', 0o600);
  try {
    const result = await write((chunk) => writeFully(file, chunk));
    await file.sync();
    await rename(partial, path);
    await syncDirectory(dirname(path));
    return result;
  } finally {
    await rm(partial, { force: true });
  }
}

function isServersFile(path: string, place: SqlitePlace): boolean {
  if (!existsSync(place.directory) || realpathSync(dirname(path)) !== realpathSync(place.directory)) return false;
  const name = basename(path).replace(/-(wal|shm|key)$/, '');
  return /^kiln-(format|lock)$|\.sqlite$/.test(name) || listSqliteNames(place).includes(name);
}

function refusal(problem: string): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, problem);
}
