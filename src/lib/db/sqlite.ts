/* The `Database` interface on a `SqliteFile` that is open on the calling thread. */

import { Kysely, SqliteDialect } from 'kysely';
import { type Database, SQLITE_DIALECT } from './database.ts';
import type { SqliteConnection } from './sqlite-connection.ts';
import { openSqliteFile, type SqliteFile } from './sqlite-file.ts';

/** Opens a database with one connection, whose page cache then serves both reads and writes. */
export async function openSqlite(path: string, pageCacheBytes?: number): Promise<Database & AsyncDisposable> {
  const file = await openSqliteFile(path, {
    pageCacheBytes,
    // `connection()` keeps reads outside the transaction waiting, so that they see nothing uncommitted.
    holdConnection: (work) => db.query.connection().execute(work),
  });
  const db: Database = toSqliteDatabase(file, () => file.writer);
  return { ...db, [Symbol.asyncDispose]: () => file[Symbol.asyncDispose]() };
}

/** `getReader` returns the connection for reads outside a transaction. */
export function toSqliteDatabase(file: SqliteFile, getReader: () => SqliteConnection = file.getReader): Database {
  const query = createQueryBuilder(() => file.writer);
  return {
    dialect: SQLITE_DIALECT,
    query: createQueryBuilder(getReader),
    transaction: (work, options) => file.transaction((tx) => work({ ...tx, query }), options),
    subscribe: file.subscribe,
  };
}

function createQueryBuilder(getConnection: () => SqliteConnection): Kysely<unknown> {
  const database = { prepare: (text: string) => getConnection().prepare(text), close() {} };
  return new Kysely({ dialect: new SqliteDialect({ database }) });
}
