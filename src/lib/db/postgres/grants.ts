import { sql } from 'kysely';
import type { Database } from '../database.ts';

/**
 * Describes the privileges that the connection's role lacks on Kiln's tables, or returns undefined. That happens when
 * `kiln migrate` has added a table as its owner, and nothing has granted it to the role of the servers.
 */
export async function describeMissingGrants({ query, dialect }: Database): Promise<string | undefined> {
  if (dialect.name !== 'postgres') return undefined;
  const { rows } = await sql<{ name: string; schema: string; role: string }>`
    select distinct relname as name, relnamespace::regnamespace::text as schema, quote_ident(current_user) as role
    from pg_catalog.pg_class, unnest(array['select', 'insert', 'update', 'delete']) as privilege
    where relkind = 'r' and left(relname, 5) = 'kiln_' and relname <> 'kiln_schema' and pg_table_is_visible(oid)
      and not has_table_privilege(oid, privilege)
    order by name`.execute(query);
  if (!rows[0]) return undefined;
  const { role, schema } = rows[0];
  const grant = `GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${schema} TO ${role}`;
  const tables = rows.map(({ name }) => name).join(', ');
  return `the PostgreSQL role ${role} lacks privileges on ${tables}, so calls that need them fail; as their owner, run ${grant}`;
}
