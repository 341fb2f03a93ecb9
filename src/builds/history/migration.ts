import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';

/** Adds what is needed to find a build's closest relatives, and the action that produced a file. */
export const addHistoryColumns: Migration = async (query, dialect) => {
  for (const column of ['workspace', 'author', 'source_commit']) {
    await query.schema
      .alterTable('kiln_builds')
      .addColumn(column, dialect.text, (definition) => definition.notNull().defaultTo(''))
      .execute();
  }
  await createTableBuilder(query, dialect)('kiln_build_outputs', 'build action hash name', {
    text: 'build action hash name',
    number: 'at',
  });
  for (const statement of [
    sql`alter table kiln_builds add column indexed_revision bigint not null default 0`,
    sql`alter table kiln_build_actions add column is_logged integer not null default 0`,
    sql`create index kiln_builds_workspace on kiln_builds (workspace, created_at)`,
    sql`create index kiln_builds_author on kiln_builds (author, created_at)`,
    sql`create index kiln_builds_commit on kiln_builds (source_commit, created_at)`,
    sql`create index kiln_build_outputs_file on kiln_build_outputs (hash, name, at)`,
  ]) {
    await statement.execute(query);
  }
};
