import { type Kysely, sql } from 'kysely';
import type { Migration } from '../../lib/db/migrations.ts';
import { computeFilterColumns } from './filter-columns.ts';

type StoredFacts = { id: string; facts: string };

const BATCH_SIZE = 1000;

/** Adds the columns and the indexes that the list of builds is filtered by, and fills them for the existing builds. */
export const addFilterColumns: Migration = async (query, dialect) => {
  for (const column of ['source_repo', 'client_host', 'command_name']) {
    await query.schema
      .alterTable('kiln_builds')
      .addColumn(column, dialect.text, (definition) => definition.notNull().defaultTo(''))
      .execute();
  }
  await sql`alter table kiln_builds add column is_ci integer not null default 0`.execute(query);
  // Running replicas wait for the table until this commits. Older builds are filled when they are summarized.
  if (dialect.name === 'postgres') await fillNewestBuilds(query);
  else await fillAllBuilds(query);
  await sql`create index kiln_builds_repo on kiln_builds (source_repo, created_at)`.execute(query);
  // SQLite keeps `facts` inside the row, so a scan of the table would read all of them. This index holds every column
  // that a filter reads. PostgreSQL compresses or moves wide values, and its index entries are too small for `search`.
  // The index must not start with `listed`, or SQLite would choose it for every query that has `listed = 1`.
  if (dialect.name === 'sqlite') {
    await sql`create index kiln_builds_list on kiln_builds (created_at, id, listed, outcome, publisher, active_at,
      heard_at, is_ci, branch, author, source_commit, source_repo, client_host, command_name, instances, search)`.execute(
      query,
    );
  } else {
    await sql`create index kiln_builds_outcome on kiln_builds (outcome, created_at)`.execute(query);
  }
};

async function fillNewestBuilds(query: Kysely<unknown>): Promise<void> {
  const newest = sql<StoredFacts>`select id, facts from kiln_builds order by created_at desc limit ${BATCH_SIZE}`;
  const { rows } = await newest.execute(query);
  if (rows.length > 0) await fillBuildColumns(query, rows);
}

async function fillAllBuilds(query: Kysely<unknown>): Promise<void> {
  for (let after = ''; ; ) {
    const { rows } = await sql<StoredFacts>`
      select id, facts from kiln_builds where id > ${after} order by id limit ${BATCH_SIZE}`.execute(query);
    const last = rows.at(-1);
    if (!last) return;
    await fillBuildColumns(query, rows);
    after = last.id;
  }
}

async function fillBuildColumns(query: Kysely<unknown>, rows: readonly StoredFacts[]): Promise<void> {
  const values = rows.map(({ id, facts }) => {
    const { source_repo, client_host, command_name, is_ci } = computeFilterColumns(JSON.parse(facts));
    return sql`(${id}, ${source_repo}, ${client_host}, ${command_name}, cast(${is_ci} as integer))`;
  });
  await sql`with filled (build, repo, host, command, ci) as (values ${sql.join(values)})
      update kiln_builds set source_repo = repo, client_host = host, command_name = command, is_ci = ci
      from filled where id = filled.build`.execute(query);
}
