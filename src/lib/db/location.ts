import type { Database, DatabaseLog } from './database.ts';
import type { PostgresOptions } from './postgres.ts';
import { openSqlite } from './sqlite.ts';

/** Says how to reach a database. It is plain data, so that it can be sent to another thread. */
export type DatabaseLocation =
  { readonly sqlite: string; readonly pageCacheBytes?: number } | { readonly postgres: PostgresOptions };

/** Opens a database on the calling thread. The PostgreSQL client is imported only when it is first used. */
export async function openDatabase(location: DatabaseLocation, log: DatabaseLog): Promise<Database & AsyncDisposable> {
  if ('sqlite' in location) return openSqlite(location.sqlite, location.pageCacheBytes);
  const { openPostgres } = await import('./postgres.ts');
  return openPostgres(location.postgres, log);
}
