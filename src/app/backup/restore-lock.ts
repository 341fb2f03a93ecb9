import { existsSync, mkdirSync, readdirSync, rmdirSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { settleSwap } from '../../lib/db/file-swap.ts';
import { LOCK_FILE, lockDirectory, readDirectoryVersion } from '../../lib/db/owned-directory.ts';
import { openSqliteReadOnly } from '../../lib/db/sqlite-connection.ts';
import { SqliteHandle } from '../../lib/db/sqlite-driver.ts';
import { Code, errorMessage, hasErrno, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { DATA_DIR_FORMAT } from '../config/paths.ts';
import type { FileOwner } from './manifest.ts';
import { giveTo } from './ownership.ts';
import { isNonEmptyFile } from './tables.ts';

/** Disposing of this releases the lock. Unless `keep` was called, it also removes what taking the lock created. */
export interface RestoreLock extends Disposable {
  keep(): void;
}

/** Locks a data directory as a server does, and creates it if it is missing. It settles an earlier restore that was killed. */
export async function lockForRestore(directory: string, owner?: FileOwner): Promise<RestoreLock> {
  const lockPath = join(directory, LOCK_FILE);
  const isNew = !existsSync(directory);
  const hadLock = existsSync(lockPath);
  if (isNew) {
    // The server's user must be able to pass through the parents.
    mkdirSync(dirname(directory), { recursive: true });
    mkdirSync(directory, { mode: 0o700 });
  }
  const lock = await lockDirectory(directory).catch((error) => {
    if (hasErrno(error, 'SQLITE_BUSY')) throw inUseError(directory);
    const advice = "give a directory, and run this as root or as the server's user";
    throw new KilnError(Code.FAILED_PRECONDITION, `cannot lock ${directory} (${errorMessage(error)}); ${advice}`);
  });
  let isKept = false;
  const release = (): void => {
    if (!isKept && !hadLock) rmSync(lockPath, { force: true });
    lock[Symbol.dispose]();
    if (!isKept && isNew) tryOrError(() => rmdirSync(directory));
  };
  try {
    if (isNew) giveTo(owner, directory);
    giveTo(owner, lockPath);
    await settleSwap(directory);
    await readDirectoryVersion(directory, DATA_DIR_FORMAT).catch((error) => {
      throw KilnError.from(error).withContext(`cannot use ${directory}`);
    });
  } catch (error) {
    release();
    throw error;
  }
  const keep = (): void => {
    isKept = true;
    // Root may have made an empty directory for the restore.
    if (!hadLock && isEmptyAndOwnedByRoot(directory)) giveTo(owner, directory);
  };
  return { keep, [Symbol.dispose]: release };
}

/** Throws if a process has the database open. A server with a config file may use one without locking its directory. */
export function assertNotOpen(path: string): void {
  // A connection that can write would copy the write-ahead log into a file that is damaged.
  if (!isNonEmptyFile(path) || tryOrError(() => openSqliteReadOnly(path).close()) instanceof Error) return;
  try {
    using database = new SqliteHandle(path);
    database.exec('pragma locking_mode = exclusive; begin exclusive; rollback');
  } catch (error) {
    if (hasErrno(error, 'SQLITE_BUSY')) throw inUseError(path);
  }
}

function isEmptyAndOwnedByRoot(directory: string): boolean {
  return statSync(directory).uid === 0 && readdirSync(directory).every((name) => /^(kiln-|lost\+found$)/.test(name));
}

function inUseError(path: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `${path} is in use by another process; stop its server first`);
}
