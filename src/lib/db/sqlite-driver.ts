/*
 * The only module that calls the SQLite library. @photostructure/sqlite is the code of node:sqlite as a Node-API addon,
 * with binaries for Linux, macOS and Windows inside its npm package. Node 20 lacks node:sqlite, and Node 22 prints a
 * warning for it.
 *
 * The package declares Node 22 as its minimum, but its binaries need only Node-API 8, which Node 20 has. package.json
 * pins a version that the tests pass with on Node 20. The package's 1.x versions declare Node 20, but are not used:
 * they leave the database open after `close()` until every statement has been garbage-collected. So does libsql.
 */

import { DatabaseSync, type DatabaseSyncInstance, type StatementSyncInstance } from '@photostructure/sqlite';
import type { SqliteDatabase, SqliteStatement } from 'kysely';
import { asBuffer } from '../bytes.ts';
import { callAddon } from '../threads/safe-stop.ts';

/** An error from SQLite. `code` names its primary result code, such as `SQLITE_BUSY` or `SQLITE_FULL`. */
export class SqliteError extends Error {
  override readonly name = 'SqliteError';
  readonly code: string;

  constructor(message: string, code: string) {
    super(message);
    this.code = code;
  }
}

export interface SqliteHandleOptions {
  readonly readOnly?: boolean;
  /** How long a statement blocks the thread for another connection's lock, before it fails with `SQLITE_BUSY`. */
  readonly busyTimeoutMs?: number;
}

/**
 * An open SQLite database, in the shape that Kysely expects. All calls are synchronous. A row is a plain object, in
 * which a BLOB is a Buffer and an integer is a number, rounded if it is above 2^53.
 */
export class SqliteHandle implements SqliteDatabase, Disposable {
  readonly isReadOnly: boolean;
  readonly #database: DatabaseSyncInstance;

  /** `location` is a path, a `file:` URI or `:memory:`. */
  constructor(location: string, { readOnly = false, busyTimeoutMs = 0 }: SqliteHandleOptions = {}) {
    this.isReadOnly = readOnly;
    // Without `readBigInts`, reading an integer above 2^53 would throw. Arrays are faster than the library's objects.
    const options = { readOnly, timeout: busyTimeoutMs, readBigInts: true, returnArrays: true };
    this.#database = translatingErrors(() => new DatabaseSync(location, options));
  }

  get isOpen(): boolean {
    return this.#database.isOpen;
  }

  get isInTransaction(): boolean {
    return this.isOpen && this.#database.isTransaction;
  }

  /** Runs statements that have no parameters, and discards their rows. */
  exec(statements: string): void {
    translatingErrors(() => this.#database.exec(statements));
  }

  /** Prepares one statement, whose parameters are written as `?`. */
  prepare(text: string): SqliteStatement {
    return translatingErrors(() => new Statement(this.#database, text));
  }

  /** Finalizes all statements, and releases the files and their locks. A second call does nothing. */
  close(): void {
    if (this.isOpen) callAddon(() => this.#database.close());
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

class Statement implements SqliteStatement {
  /** Whether the statement returns rows. Kysely calls `all` if it does, and `run` otherwise. */
  readonly reader: boolean;
  readonly #database: DatabaseSyncInstance;
  readonly #text: string;
  readonly #prepared: StatementSyncInstance;
  #columns: string[];

  constructor(database: DatabaseSyncInstance, text: string) {
    this.#database = database;
    this.#text = text;
    this.#prepared = database.prepare(text);
    this.#columns = listColumns(this.#prepared);
    this.reader = this.#columns.length > 0;
  }

  all(parameters: readonly unknown[]): unknown[] {
    return this.#execute(parameters, (prepared, values) => {
      const rows = prepared.all(...values) as unknown as unknown[][];
      // A migration may have added a column to a `select *` since it was prepared.
      if (rows[0] && rows[0].length !== this.#columns.length) this.#columns = listColumns(prepared);
      return rows.map((row) => toObject(this.#columns, row));
    });
  }

  run(parameters: readonly unknown[]): ReturnType<SqliteStatement['run']> {
    return this.#execute(parameters, (prepared, values) => prepared.run(...values));
  }

  /** Kysely's interface requires this. Kiln streams no query, so it reads all rows at once. */
  iterate(parameters: readonly unknown[]): IterableIterator<unknown> {
    return this.all(parameters).values();
  }

  /**
   * The library cuts a string parameter off at its first NUL, so that "a\0b" would match the row of "a". Such a string
   * is bound as bytes instead, to a copy of the statement that casts them back to text.
   */
  #execute<T>(parameters: readonly unknown[], action: (prepared: StatementSyncInstance, values: unknown[]) => T): T {
    return translatingErrors(() => {
      if (!parameters.some(hasNul)) return action(this.#prepared, parameters as unknown[]);
      let index = 0;
      const text = this.#text.replace(QUOTED_OR_PARAMETER, (token) =>
        token === '?' && hasNul(parameters[index++]) ? 'cast(? as text)' : token,
      );
      return action(
        this.#database.prepare(text),
        parameters.map((value) => (hasNul(value) ? Buffer.from(value) : value)),
      );
    });
  }
}

/** This matches quoted text as a whole, so that a `?` inside it is not taken for a parameter. */
const QUOTED_OR_PARAMETER = /'[^']*'|"[^"]*"|\?/g;

function hasNul(value: unknown): value is string {
  return typeof value === 'string' && value.includes('\0');
}

function listColumns(prepared: StatementSyncInstance): string[] {
  return prepared.columns().map(({ name }) => name);
}

function toObject(columns: readonly string[], values: readonly unknown[]): Record<string, unknown> {
  const row: Record<string, unknown> = {};
  for (let index = 0; index < columns.length; index++) {
    const value = values[index];
    row[columns[index] as string] =
      typeof value === 'bigint' ? Number(value) : value instanceof Uint8Array ? asBuffer(value) : value;
  }
  return row;
}

/** The library gives every SQLite error the same `code`, and names the result code in another field. */
function translatingErrors<T>(call: () => T): T {
  try {
    return callAddon(call);
  } catch (error) {
    if (!(error instanceof Error && 'sqliteCodeName' in error)) throw error;
    throw new SqliteError(error.message.replace(/^Failed to open database: /, ''), String(error.sqliteCodeName));
  }
}
