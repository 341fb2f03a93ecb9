import { DummyDriver, Kysely, PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler } from 'kysely';
import type { SqlDialect } from './database.ts';
import type { DatabaseSchema } from './migrations.ts';

/** Lists the tables that a schema's migrations create, by running them with a driver that has no database. */
export async function listCreatedTables({ migrations }: DatabaseSchema, dialect: SqlDialect): Promise<string[]> {
  const tables = new Set<string>();
  const query = new Kysely<unknown>({
    dialect: {
      createDriver: () => new DummyDriver(),
      createAdapter: () => new PostgresAdapter(),
      createIntrospector: (db) => new PostgresIntrospector(db),
      createQueryCompiler: () => new PostgresQueryCompiler(),
    },
    log({ query: { sql } }) {
      const [, name] = /^\s*create table (?:if not exists )?"?(\w+)/i.exec(sql) ?? [];
      if (name) tables.add(name);
    },
  });
  for (const migration of migrations) await migration(query, dialect);
  return [...tables];
}
