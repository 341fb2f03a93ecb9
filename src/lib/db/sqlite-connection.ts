import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import type { SqliteDatabase, SqliteStatement } from 'kysely';
import { Code, errorMessage, hasCode, hasErrno, KilnError } from '../errors.ts';
import { isDiskFull } from '../fs/full-disk.ts';
import { tryOrError } from '../results.ts';
import { KiB, MiB, SECOND } from '../units.ts';
import { SqliteError, SqliteHandle } from './sqlite-driver.ts';
import { getRebuildDirectory, LOCK_POLL_MS, REBUILD_TIMEOUT } from './write-turns.ts';

const MAX_CACHED_STATEMENTS = 256;
/** This is SQLite's default. Short statements gain little from more, since the kernel caches the same pages. */
const DEFAULT_PAGE_CACHE_BYTES = 2000 * KiB;
const BUSY_TIMEOUT = 5 * SECOND;
/** SQLite truncates the write-ahead log to this size when it starts the log again. */
export const MAX_IDLE_LOG_BYTES = 16 * MiB;

export interface SqliteOptions {
  readonly pageCacheBytes?: number;
  /** Whether a new file is created with incremental auto-vacuum, so that it can give free pages back. */
  readonly isShrinkable?: boolean;
}

/**
 * A connection to a SQLite database in WAL mode, with a cache of prepared statements.
 *
 * SQLite needs free space even to read such a database, because it first creates a log and a shared-memory file. On a
 * full disk the connection therefore opens read-only, in a mode that creates neither, and reopens when there is room.
 */
export class SqliteConnection implements SqliteDatabase {
  readonly path: string;
  readonly #pageCacheBytes: number;
  readonly #isShrinkable: boolean;
  readonly #statements = new Map<string, SqliteStatement>();
  #database: SqliteHandle;
  /** The sizes and modification times of the database's files, from just before the connection opened. */
  #fileState: string;
  #reopenings = 0;
  #isReopening = false;
  #isClosed = false;

  constructor(path: string, { pageCacheBytes = DEFAULT_PAGE_CACHE_BYTES, isShrinkable = false }: SqliteOptions = {}) {
    this.#isShrinkable = isShrinkable;
    this.path = path;
    this.#pageCacheBytes = pageCacheBytes;
    this.#fileState = readFileState(path);
    this.#database = this.#connect({ readIfShared: true });
  }

  get isReadOnly(): boolean {
    return this.#database.isReadOnly;
  }

  get isInTransaction(): boolean {
    return this.#database.isInTransaction;
  }

  /**
   * Starts a transaction, and takes the write lock. A later upgrade to it would fail if another connection had written
   * meanwhile. SQLite would wait for the lock by blocking the thread, so this waits instead.
   */
  async beginWriting(): Promise<void> {
    const startedAt = performance.now();
    for (;;) {
      try {
        this.refresh();
        this.withoutWaiting(() => this.execute('begin immediate'));
        return;
      } catch (error) {
        if (!(isBusy(error) || hasCode(error, Code.UNAVAILABLE)) || !this.#mayWaitLonger(startedAt)) throw error;
      }
      await setTimeout(LOCK_POLL_MS);
    }
  }

  /** Runs `work`, whose statements do not wait for another connection's lock. */
  withoutWaiting<T>(work: () => T): T {
    return withoutWaiting(this.#database, work);
  }

  /** Runs statements that have no parameters to their end, and discards their rows. */
  executeScript(statements: string): void {
    this.#database.exec(statements);
  }

  /** Runs one statement, and returns its rows. */
  execute(text: string, parameters: readonly unknown[] = []): unknown[] {
    const statement = this.prepare(text);
    if (statement.reader) return statement.all(parameters);
    statement.run(parameters);
    return [];
  }

  /** Statements are cached because Kysely prepares one for each query, which costs more than running most of them. */
  prepare(text: string): SqliteStatement {
    if (this.#isReopening) this.refresh();
    if (this.#statements.size > MAX_CACHED_STATEMENTS) this.#statements.clear();
    const statement = this.#statements.get(text) ?? this.#database.prepare(text);
    this.#statements.set(text, statement);
    return statement;
  }

  /** Returns a value that changes whenever another connection may have committed. */
  dataVersion(): string {
    const [row] = this.prepare('pragma data_version').all([]) as [{ data_version: number }];
    return `${this.#reopenings}/${row.data_version}`;
  }

  /** Reopens a read-only connection if the disk has room again, or if another process has written to the database. */
  refresh(): void {
    if (!this.isReadOnly || this.#isClosed || this.isInTransaction) return;
    const fileState = readFileState(this.path);
    if (this.#database.isOpen && fileState === this.#fileState && isDiskFull(dirname(this.path))) return;
    // The connections of a process use one mapping of the shared-memory file, so none can write until all that are
    // read-only have closed. If another is still open, `connect` throws, and this one stays closed until its next use.
    this.#database.close();
    this.#statements.clear();
    this.#isReopening = true;
    this.#database = this.#connect({ readIfShared: isDiskFull(dirname(this.path)) });
    this.#isReopening = false;
    this.#fileState = fileState;
    this.#reopenings++;
  }

  /**
   * Converts the several errors by which SQLite reports a full disk to RESOURCE_EXHAUSTED. Returns any other error as
   * it is.
   */
  explain(error: unknown): unknown {
    const wasRefused = this.isReadOnly && error instanceof SqliteError && error.code === 'SQLITE_READONLY';
    if (!wasRefused && !isFullDiskError(error, this.path)) return error;
    const message = `cannot write to the database ${this.path}: the disk is full, so free some space on it`;
    return new KilnError(Code.RESOURCE_EXHAUSTED, message, { cause: error });
  }

  close(): void {
    this.#isClosed = true;
    this.#database.close();
  }

  #mayWaitLonger(startedAt: number): boolean {
    const waited = performance.now() - startedAt;
    return waited < BUSY_TIMEOUT || (waited < REBUILD_TIMEOUT && existsSync(getRebuildDirectory(this.path)));
  }

  #connect(options: { readIfShared: boolean }): SqliteHandle {
    const database = connect(this.path, { ...options, isShrinkable: this.#isShrinkable });
    // A negative `cache_size` is in KiB instead of pages.
    return initialize(database, `pragma cache_size = -${Math.ceil(this.#pageCacheBytes / KiB)}`);
  }
}

function withoutWaiting<T>(database: SqliteHandle, work: () => T): T {
  database.exec('pragma busy_timeout = 0');
  try {
    return work();
  } finally {
    database.exec(`pragma busy_timeout = ${BUSY_TIMEOUT}`);
  }
}

function isBusy(error: unknown): boolean {
  return error instanceof SqliteError && error.code.startsWith('SQLITE_BUSY');
}

/** `readIfShared` allows reading only, if another connection of this process is doing that on a full disk. */
function connect(
  path: string,
  { readIfShared, isShrinkable }: { readIfShared: boolean; isShrinkable: boolean },
): SqliteHandle {
  try {
    return connectForWriting(path, isShrinkable);
  } catch (error) {
    const isShared = error instanceof SqliteError && error.code.startsWith('SQLITE_READONLY') && isWritable(path);
    if (isShared && !readIfShared) {
      throw new KilnError(Code.UNAVAILABLE, `the database ${path} is being reopened after a full disk; try again`);
    }
    if (!isShared && !isFullDiskError(error, path)) throw cannotOpen(path, errorMessage(error), error);
  }
  try {
    return connectForReading(path);
  } catch (error) {
    throw cannotOpen(path, 'the disk is full, so free some space on it', error);
  }
}

function connectForWriting(path: string, isShrinkable: boolean): SqliteHandle {
  // Auto-vacuum can be turned on only before the file's first page is written.
  const setsAutoVacuum = isShrinkable && !statSync(path, { throwIfNoEntry: false })?.size;
  const database = initialize(
    new SqliteHandle(path, { busyTimeoutMs: BUSY_TIMEOUT }),
    `${setsAutoVacuum ? 'pragma auto_vacuum = incremental;' : ''}
     pragma journal_mode = wal;
     pragma synchronous = normal;
     pragma journal_size_limit = ${MAX_IDLE_LOG_BYTES};
     pragma foreign_keys = on;
     select count(*) from sqlite_schema;`,
  );
  try {
    // This creates the log. If another connection is writing, the log exists, and that one may be waiting for this thread.
    withoutWaiting(database, () => database.exec('begin immediate; commit'));
  } catch (error) {
    if (isBusy(error)) return database;
    database.close();
    throw error;
  }
  return database;
}

/** Opens a database only to read it, whether or not a server has it open, and also on a disk that cannot be written. */
export function openSqliteReadOnly(path: string): SqliteHandle {
  try {
    const database = new SqliteHandle(path, { readOnly: true, busyTimeoutMs: BUSY_TIMEOUT });
    return initialize(database, 'select count(*) from sqlite_schema;');
  } catch (error) {
    // SQLite could not create the log or the shared-memory file. A process that writes would have made both.
    const needsFiles = error instanceof SqliteError && /^SQLITE_(READONLY|CANTOPEN|IOERR|FULL)/.test(error.code);
    if (!needsFiles || !cannotCreateFiles(dirname(path))) throw error;
    return connectForReading(path);
  }
}

/** A user who merely lacks permission does not count, since the owner's server could start at any moment. */
function cannotCreateFiles(directory: string): boolean {
  try {
    accessSync(directory, constants.W_OK);
    return isDiskFull(directory);
  } catch (error) {
    return hasErrno(error, 'EROFS');
  }
}

/**
 * Opens the database without creating any file. A killed process leaves commits in the write-ahead log, and
 * `readonly_shm` makes SQLite index them in memory. A clean stop leaves no log, and `immutable` makes SQLite skip it.
 */
function connectForReading(path: string): SqliteHandle {
  const mode = logSize(path) > 0 ? 'readonly_shm' : 'immutable';
  const database = new SqliteHandle(`${pathToFileURL(path)}?${mode}=1`, {
    readOnly: true,
    busyTimeoutMs: BUSY_TIMEOUT,
  });
  // SQLite opens files lazily, so this query makes an unreadable database fail here.
  return initialize(database, 'select count(*) from sqlite_schema;');
}

function initialize(database: SqliteHandle, statements: string): SqliteHandle {
  try {
    database.exec(statements);
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}

/**
 * A full disk also shows as SQLITE_IOERR, if the shared-memory file cannot grow, or as SQLITE_CANTOPEN, if no inode is
 * free.
 */
function isFullDiskError(error: unknown, path: string): boolean {
  const couldBeFullDisk = error instanceof SqliteError && /^SQLITE_(FULL|IOERR|CANTOPEN)/.test(error.code);
  return couldBeFullDisk && isDiskFull(dirname(path));
}

function isWritable(path: string): boolean {
  const files = [dirname(path), path, `${path}-wal`, `${path}-shm`].filter((file) => existsSync(file));
  return files.every((file) => !(tryOrError(() => accessSync(file, constants.W_OK)) instanceof Error));
}

function cannotOpen(path: string, reason: string, cause: unknown): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `cannot open the database ${path}: ${reason}`, { cause });
}

/**
 * Returns a value that changes with each commit, which writes the log, and each checkpoint. An empty log counts as
 * none.
 */
function readFileState(path: string): string {
  const files = [path, `${path}-wal`].map((file) => statSync(file, { throwIfNoEntry: false }));
  return files.map((stats) => (stats?.size ? `${stats.size}@${stats.mtimeMs}` : '')).join();
}

function logSize(path: string): number {
  return statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0;
}
