import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { SqliteDatabase, SqliteStatement } from 'kysely';
import { Code, errorMessage, KilnError } from '../errors.ts';
import { isDiskFull } from '../fs/full-disk.ts';
import { MiB, SECOND } from '../units.ts';
import { SqliteError, SqliteHandle } from './sqlite-driver.ts';

const MAX_CACHED_STATEMENTS = 256;
/** This is SQLite's default. A larger cache would only duplicate pages that the kernel caches too. */
const PAGE_CACHE_KIB = 2000;
const BUSY_TIMEOUT = 5 * SECOND;

/**
 * A connection to a SQLite database in WAL mode, with a cache of prepared statements.
 *
 * SQLite needs free space even to read such a database, because it first creates a log and a shared-memory file. On a
 * full disk the connection therefore opens read-only, in a mode that creates neither, and reopens when there is room.
 */
export class SqliteConnection implements SqliteDatabase {
  readonly #path: string;
  readonly #statements = new Map<string, SqliteStatement>();
  #database: SqliteHandle;
  /** The sizes and modification times of the database's files, from just before the connection opened. */
  #fileState: string;
  #reopenings = 0;
  #isClosed = false;

  constructor(path: string) {
    this.#path = path;
    this.#fileState = readFileState(path);
    this.#database = connect(path);
  }

  get isReadOnly(): boolean {
    return this.#database.isReadOnly;
  }

  get isInTransaction(): boolean {
    return this.#database.isInTransaction;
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
    const fileState = readFileState(this.#path);
    if (this.#database.isOpen && fileState === this.#fileState && isDiskFull(dirname(this.#path))) return;
    // Close first. The connections of a process use one mapping of the shared-memory file, so an open read-only
    // connection would make the new one read-only too.
    this.#database.close();
    this.#statements.clear();
    this.#database = connect(this.#path);
    this.#fileState = fileState;
    this.#reopenings++;
  }

  /**
   * Converts the several errors by which SQLite reports a full disk to RESOURCE_EXHAUSTED. Returns any other error as
   * it is.
   */
  explain(error: unknown): unknown {
    const wasRefused = this.isReadOnly && error instanceof SqliteError && error.code === 'SQLITE_READONLY';
    if (!wasRefused && !isFullDiskError(error, this.#path)) return error;
    const message = `cannot write to the database ${this.#path}: the disk is full, so free some space on it`;
    return new KilnError(Code.RESOURCE_EXHAUSTED, message, { cause: error });
  }

  close(): void {
    this.#isClosed = true;
    this.#database.close();
  }
}

function connect(path: string): SqliteHandle {
  try {
    return connectForWriting(path);
  } catch (error) {
    if (!isFullDiskError(error, path)) throw cannotOpen(path, errorMessage(error), error);
  }
  try {
    return connectForReading(path);
  } catch (error) {
    throw cannotOpen(path, 'the disk is full, so free some space on it', error);
  }
}

function connectForWriting(path: string): SqliteHandle {
  return initialize(
    new SqliteHandle(path, { busyTimeoutMs: BUSY_TIMEOUT }),
    `pragma journal_mode = wal;
     pragma synchronous = normal;
     pragma journal_size_limit = ${16 * MiB};
     pragma foreign_keys = on;
     begin immediate; commit; -- This creates the log.`,
  );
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
    // A negative `cache_size` is in KiB instead of pages.
    database.exec(`${statements}\npragma cache_size = -${PAGE_CACHE_KIB}`);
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
