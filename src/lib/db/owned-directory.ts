/*
 * Exclusive ownership of a directory in which Kiln keeps state. Two files in it serve that: `kiln-lock`, which the
 * owner keeps locked, and `kiln-format`, which names the directory's kind and the version of its format.
 */

import { mkdirSync } from 'node:fs';
import { open, readFile, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { sleep } from '../async/notifier.ts';
import { type Clock, systemClock } from '../clock.ts';
import { Code, errorMessage, hasErrno, KilnError, quote } from '../errors.ts';
import { syncDirectory } from '../fs/files.ts';
import { SqliteHandle } from './sqlite-driver.ts';

export interface DirectoryFormat {
  /** The kind of directory, such as `data folder`. It is stored in the format file and shown in errors. */
  readonly kind: string;
  readonly version: number;
}

export interface ClaimOptions {
  /** How long to wait for another process to release the directory. The default is not to wait. */
  waitMs?: number;
  clock?: Clock;
  /** Runs under the lock, before the format file is first written or is raised to this version. */
  beforeMarking?: () => Promise<void>;
}

export const FORMAT_FILE = 'kiln-format';
export const LOCK_FILE = 'kiln-lock';
const LOCK_RETRY_MS = 50;

/**
 * Locks a directory until the result is disposed of, and creates the directory if it is missing. One with a newer
 * format is refused before anything in it changes. One with an older format is marked with this version, so that an
 * older Kiln refuses it from then on. Every failure is a FAILED_PRECONDITION that names the directory.
 */
export async function claimDirectory(
  path: string,
  format: DirectoryFormat,
  options: ClaimOptions = {},
): Promise<Disposable> {
  try {
    // The asynchronous `mkdir` would report a full disk as ENOENT.
    mkdirSync(path, { recursive: true, mode: 0o700 });
    // This throws for another kind or a newer format, before locking creates a file in the directory.
    await readDirectoryVersion(path, format);
    const lock = await lockDirectory(path, options);
    try {
      // Another Kiln may have upgraded the directory while this one waited for the lock.
      if ((await readDirectoryVersion(path, format)) !== format.version) {
        await options.beforeMarking?.();
        await writeFormat(path, format);
      }
      return lock;
    } catch (error) {
      lock[Symbol.dispose]();
      throw error;
    }
  } catch (error) {
    const problem = error instanceof KilnError ? error.message : describeFailure(error);
    throw new KilnError(Code.FAILED_PRECONDITION, `cannot use the ${format.kind} ${path}: ${problem}`, {
      cause: error,
    });
  }
}

/** Returns the format version that a directory is marked with, if any. Throws for another kind or a newer format. */
export async function readDirectoryVersion(
  path: string,
  { kind, version }: DirectoryFormat,
): Promise<number | undefined> {
  let text: string;
  try {
    text = (await readFile(join(path, FORMAT_FILE), 'utf8')).trim();
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return undefined;
    throw error;
  }
  const [, foundKind, foundVersion] = /^(.+) (\d+)$/.exec(text) ?? [];
  if (foundKind !== kind) throw refusal(`its ${FORMAT_FILE} file says ${quote(text)}, not "${kind} ${version}"`);
  if (Number(foundVersion) > version) {
    throw refusal(`a newer Kiln wrote it (format ${foundVersion}; this one reads up to ${version}), so upgrade Kiln`);
  }
  return Number(foundVersion);
}

/** Returns the contents of a directory's format file. */
export function formatMarker({ kind, version }: DirectoryFormat): string {
  return `${kind} ${version}\n`;
}

async function writeFormat(path: string, format: DirectoryFormat): Promise<void> {
  const temporary = join(path, `${FORMAT_FILE}.new`);
  await using file = await open(temporary, 'w');
  await file.writeFile(formatMarker(format));
  await file.sync();
  await rename(temporary, join(path, FORMAT_FILE));
  await syncDirectory(path);
}

/**
 * Node has no file locks, so this holds an exclusive SQLite transaction. The kernel releases it however the process
 * ends.
 */
export async function lockDirectory(
  path: string,
  { waitMs = 0, clock = systemClock }: ClaimOptions = {},
): Promise<Disposable> {
  const lock = new SqliteHandle(join(path, LOCK_FILE));
  const deadline = clock.now() + waitMs;
  for (;;) {
    try {
      // An in-memory journal keeps SQLite from creating a journal file beside the lock file.
      lock.exec('pragma journal_mode = memory; begin exclusive');
      return { [Symbol.dispose]: () => lock.close() };
    } catch (error) {
      if (!hasErrno(error, 'SQLITE_BUSY') || clock.now() >= deadline) {
        lock.close();
        throw error;
      }
    }
    await sleep(clock, LOCK_RETRY_MS);
  }
}

function describeFailure(error: unknown): string {
  if (hasErrno(error, 'SQLITE_BUSY')) return 'another Kiln process is using it';
  if (hasErrno(error, 'EACCES', 'EPERM', 'EROFS', 'SQLITE_CANTOPEN', 'SQLITE_READONLY')) return 'it is not writable';
  if (hasErrno(error, 'EEXIST', 'ENOTDIR')) return 'it is not a directory';
  return errorMessage(error);
}

function refusal(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, problem);
}
