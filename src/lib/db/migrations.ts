import { type ColumnDefinitionBuilder, type Kysely, sql } from 'kysely';
import { Code, hasErrno, KilnError } from '../errors.ts';
import type { Database, SqlDialect, Transaction } from './database.ts';
import { lockTables } from './postgres/table-locks.ts';

/** `dialect` gives the column types that differ between SQLite and PostgreSQL. */
export type Migration = (query: Kysely<unknown>, dialect: SqlDialect) => Promise<void>;

/** The tables of one component of Kiln. Several components may share a database, and each has its own version. */
export interface DatabaseSchema {
  /** The schema's name, which is stored in the `part` column of `kiln_schema`. */
  readonly name: string;
  /** Migration N takes the tables from version N to N + 1. Never edit a released migration; append another. */
  readonly migrations: readonly Migration[];
  /**
   * The tables that a migration alters or indexes after an earlier one has made them. On PostgreSQL they are locked
   * together before any migration runs. Locking each in its turn would deadlock with the replicas that are using them.
   */
  readonly alteredTables?: readonly string[];
}

const INSUFFICIENT_PRIVILEGE = '42501';

const FIND_SQLITE_VERSION_TABLE = sql`select 1 from sqlite_master where name = 'kiln_schema'`;
/**
 * Looks where the role would create the table or, if it may not, along its whole search path. `to_regclass` would not
 * do, because it reads a cache that may lack a table which another replica has just made.
 */
const FIND_POSTGRES_VERSION_TABLE = sql`
  select 1 from pg_catalog.pg_tables where tablename = 'kiln_schema' and schemaname = any(current_schemas(false))
    and (schemaname = current_schema() or not has_schema_privilege(current_schema(), 'create'))`;

interface VersionTables {
  kiln_schema: { part: string; version: number };
}

/**
 * Brings a schema's tables up to date in one transaction, and returns the database typed for those tables. Kysely's
 * own migrator uses no transaction on SQLite, so a crash could leave a schema half migrated.
 */
export async function migrate<Tables>(
  database: Database,
  { name, migrations, alteredTables = [] }: DatabaseSchema,
  { automigrate = true } = {},
): Promise<Database<Tables>> {
  await database.transaction(async (tx) => {
    const found = await readSchemaVersion(tx, { name, migrations });
    const version = migrations.length;
    if (found === version) return;
    const detail = `the database's ${name} tables are at version ${found}, and this Kiln needs ${version}`;
    if (!automigrate) {
      throw new KilnError(Code.FAILED_PRECONDITION, `${detail}: run "kiln migrate CONFIG", or set automigrate: yes`);
    }
    try {
      await createVersionTable(tx.query);
      if (tx.kind === 'postgres' && found > 0) await lockTables(tx.query, alteredTables);
      for (const migration of migrations.slice(found)) await migration(tx.query, database.dialect);
    } catch (error) {
      if (!(error instanceof KilnError && hasErrno(error.cause, INSUFFICIENT_PRIVILEGE))) throw error;
      const advice = 'run "kiln migrate CONFIG" as a role that owns the tables and may create more';
      throw new KilnError(Code.FAILED_PRECONDITION, `${detail}: ${advice} (${error.message})`);
    }
    await (tx.query as Kysely<VersionTables>)
      .insertInto('kiln_schema')
      .values({ part: name, version })
      .onConflict((conflict) => conflict.column('part').doUpdateSet({ version }))
      .execute();
  });
  return database as Database<Tables>;
}

/** Throws if a newer Kiln wrote the schema's tables. It does not migrate them. */
export async function assertSchemaNotNewer(database: Database, schema: DatabaseSchema): Promise<void> {
  // The transaction writes nothing, so its commit need not wait for the disk.
  await database.transaction((tx) => readSchemaVersion(tx, schema), { sync: false });
}

/**
 * Returns the version of a schema's tables, which is 0 if they do not exist. Throws if it is newer than this Kiln's.
 * It only reads, so a role that cannot create tables may call it.
 */
async function readSchemaVersion(
  { kind, query, lockName }: Transaction<unknown>,
  { name, migrations }: DatabaseSchema,
): Promise<number> {
  // The lock stops replicas that start together from migrating at the same time.
  await lockName('migrations');
  const findTable = kind === 'sqlite' ? FIND_SQLITE_VERSION_TABLE : FIND_POSTGRES_VERSION_TABLE;
  if ((await findTable.execute(query)).rows.length === 0) return 0;
  const versions = (query as Kysely<VersionTables>).selectFrom('kiln_schema');
  const found = (await versions.select('version').where('part', '=', name).executeTakeFirst())?.version ?? 0;
  if (found <= migrations.length) return found;
  const detail = `its ${name} tables are at version ${found}; this one reads up to ${migrations.length}`;
  throw new KilnError(Code.FAILED_PRECONDITION, `a newer Kiln wrote the database (${detail}), so upgrade Kiln`);
}

async function createVersionTable(query: Kysely<unknown>): Promise<void> {
  await query.schema
    .createTable('kiln_schema')
    .ifNotExists()
    .addColumn('part', 'text', (column) => column.primaryKey())
    .addColumn('version', 'integer', (column) => column.notNull())
    .execute();
}

/** Column names by type, separated by spaces. The `optional` columns hold text, and are the only nullable ones. */
type Columns = Partial<Record<'text' | 'number' | 'bytes' | 'optional', string>>;

/**
 * Returns a function that creates a table. Its `key` lists the columns of the primary key, separated by spaces.
 * Released migrations call that function, so the SQL that it emits must never change.
 */
export function createTableBuilder(
  query: Kysely<unknown>,
  { bytes, text }: SqlDialect,
): (name: string, key: string, columns: Columns) => Promise<void> {
  const splitNames = (list = ''): string[] => list.split(/\s+/).filter(Boolean);
  const required = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull();
  return (name, key, columns) => {
    let table = query.schema.createTable(name);
    for (const column of splitNames(columns.text)) table = table.addColumn(column, text, required);
    for (const column of splitNames(columns.number)) table = table.addColumn(column, 'bigint', required);
    for (const column of splitNames(columns.optional)) table = table.addColumn(column, text);
    for (const column of splitNames(columns.bytes)) table = table.addColumn(column, bytes, required);
    return table.addPrimaryKeyConstraint(`${name}_key`, splitNames(key) as never[]).execute();
  };
}
