import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';
import Sqlite from 'better-sqlite3';
import type { SqliteDatabase, SqliteStatement } from 'kysely';
import { Code, errorMessage, KilnError } from '../errors.ts';
import { isDiskFull } from '../fs/full-disk.ts';
import { MiB, SECOND } from '../units.ts';

const CACHED_STATEMENTS = 256;
/** SQLite's own default. better-sqlite3's is eight times that, filled with pages that the kernel keeps too. */
const CACHED_KIB = 2000;
const BUSY_TIMEOUT = 5 * SECOND;

enableUriFilenames();

/**
 * A connection to a SQLite database in WAL mode, with a cache of prepared statements.
 *
 * SQLite needs free space even to read such a database, because it first creates a log and a shared-memory file. On a
 * full disk the connection therefore opens read-only, in a mode that creates neither, and reopens when there is room.
 */
export class SqliteConnection implements SqliteDatabase {
  readonly #path: string;
  readonly #statements = new Map<string, SqliteStatement>();
  #database: Sqlite.Database;
  /** What the files looked like before the connection opened. */
  #fileState: string;
  #reopenings = 0;
  #isClosed = false;

  constructor(path: string) {
    this.#path = path;
    this.#fileState = readFileState(path);
    this.#database = connect(path);
  }

  get isReadOnly(): boolean {
    return this.#database.readonly;
  }

  /** Kysely prepares each statement anew, which costs more than running most of them. */
  prepare(text: string): SqliteStatement {
    if (this.#statements.size > CACHED_STATEMENTS) this.#statements.clear();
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
    if (!this.isReadOnly || this.#isClosed || this.#database.inTransaction) return;
    const fileState = readFileState(this.#path);
    if (this.#database.open && fileState === this.#fileState && isDiskFull(dirname(this.#path))) return;
    // The connections of one process share their shared memory, so an open read-only one would make the next read-only.
    this.#database.close();
    this.#statements.clear();
    this.#database = connect(this.#path);
    this.#fileState = fileState;
    this.#reopenings++;
  }

  /** Names a full disk as the cause of a failed write, which SQLite reports in several ways. Returns other errors as they are. */
  explain(error: unknown): unknown {
    const wasRefused = this.isReadOnly && error instanceof Sqlite.SqliteError && error.code === 'SQLITE_READONLY';
    if (!wasRefused && !isFullDiskError(error, this.#path)) return error;
    const message = `cannot write to the database ${this.#path}: the disk is full, so free some space on it`;
    return new KilnError(Code.RESOURCE_EXHAUSTED, message, { cause: error });
  }

  close(): void {
    this.#isClosed = true;
    this.#database.close();
  }
}

function connect(path: string): Sqlite.Database {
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

function connectForWriting(path: string): Sqlite.Database {
  return initialize(
    new Sqlite(path, { timeout: BUSY_TIMEOUT }),
    `pragma journal_mode = wal;
     pragma synchronous = normal;
     pragma journal_size_limit = ${16 * MiB};
     pragma foreign_keys = on;
     begin immediate; commit; -- This creates the log.`,
  );
}

/**
 * A killed process leaves commits in the log, and with `readonly_shm` SQLite indexes them on the heap. A clean stop
 * leaves no log, and with `immutable` SQLite does not look for one.
 */
function connectForReading(path: string): Sqlite.Database {
  const mode = logSize(path) > 0 ? 'readonly_shm' : 'immutable';
  const database = new Sqlite(`${pathToFileURL(path)}?${mode}=1`, { readonly: true, timeout: BUSY_TIMEOUT });
  return initialize(database, 'select count(*) from sqlite_schema;');
}

function initialize(database: Sqlite.Database, statements: string): Sqlite.Database {
  try {
    return database.exec(`${statements}\npragma cache_size = -${CACHED_KIB}`);
  } catch (error) {
    database.close();
    throw error;
  }
}

/** SQLite reports an I/O error if its shared memory has no room, and cannot open a file if there is no inode for it. */
function isFullDiskError(error: unknown, path: string): boolean {
  const mayBe = error instanceof Sqlite.SqliteError && /^SQLITE_(FULL|IOERR|CANTOPEN)/.test(error.code);
  return mayBe && isDiskFull(dirname(path));
}

function cannotOpen(path: string, reason: string, cause: unknown): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `cannot open the database ${path}: ${reason}`, { cause });
}

/** A commit changes the log, and a checkpoint changes the database. Creating an empty log counts as no change. */
function readFileState(path: string): string {
  const files = [path, `${path}-wal`].map((file) => statSync(file, { throwIfNoEntry: false }));
  return files.map((stats) => (stats?.size ? `${stats.size}@${stats.mtimeMs}` : '')).join();
}

function logSize(path: string): number {
  return statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0;
}

/** better-sqlite3 takes this setting only from the environment, and only when the process opens its first database. */
function enableUriFilenames(): void {
  if (process.env.SQLITE_USE_URI !== undefined) return;
  process.env.SQLITE_USE_URI = '1';
  new Sqlite(':memory:').close();
  delete process.env.SQLITE_USE_URI;
}
