import { statSync } from 'node:fs';
import { Kysely, SqliteDialect } from 'kysely';
import type { WorkflowTables } from '../../ci/workflows/tables.ts';
import type { ExecutionTables } from '../../execution/scheduler/tables.ts';
import type { SqliteHandle } from '../../lib/db/sqlite-driver.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { KeyTables } from '../../transport/auth/api-keys.ts';
import type { AuditLogTables } from '../../transport/auth/audit-log/tables.ts';
import type { SessionTables } from '../../transport/auth/sessions/tables.ts';
import { ALL_SCHEMAS } from '../server/components/schemas.ts';

/*
 * A backup or a restore never migrates tables, so that the release which wrote them can still open them. The queries in
 * this directory therefore use only the columns that each table has had from its first version.
 */

interface KnownTables extends WorkflowTables, ExecutionTables, KeyTables, AuditLogTables, SessionTables {
  kiln_schema: { part: string; version: number };
  kiln_blob_index: { name: string; data: Uint8Array | null };
}

export type StoredQuery = Kysely<KnownTables>;

/** A database with Kiln's tables, as any release may have left them. */
export interface StoredDatabase {
  readonly query: StoredQuery;
  /** The version of each schema that the database has, by name. */
  readonly versions: ReadonlyMap<string, number>;
  readonly tableNames: ReadonlySet<string>;
}

export async function inspectDatabase(untyped: Kysely<unknown>): Promise<StoredDatabase> {
  const query = untyped as unknown as StoredQuery;
  const tableNames = new Set((await query.introspection.getTables()).map(({ name }) => name));
  const rows = tableNames.has('kiln_schema') ? await query.selectFrom('kiln_schema').selectAll().execute() : [];
  return { query, tableNames, versions: new Map(rows.map(({ part, version }) => [part, version])) };
}

/** The caller closes `database`. */
export function inspectSqlite(database: SqliteHandle): Promise<StoredDatabase> {
  return inspectDatabase(new Kysely({ dialect: new SqliteDialect({ database }) }));
}

/** Returns the databases that have a schema's tables. */
export function selectWithSchema(databases: readonly StoredDatabase[], schema: { name: string }): StoredQuery[] {
  return databases.filter(({ versions }) => versions.has(schema.name)).map(({ query }) => query);
}

export function assertTablesNotNewer({ versions }: StoredDatabase): void {
  for (const { name, migrations } of ALL_SCHEMAS) {
    const version = versions.get(name) ?? 0;
    if (version <= migrations.length) continue;
    const detail = `its ${name} tables are at version ${version}; this one reads up to ${migrations.length}`;
    throw new KilnError(Code.FAILED_PRECONDITION, `a newer Kiln wrote it (${detail}), so upgrade Kiln`);
  }
}

/** SQLite takes an empty file for a new database, and deletes the write-ahead log beside it. */
export function isNonEmptyFile(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats?.isFile() === true && stats.size > 0;
}
