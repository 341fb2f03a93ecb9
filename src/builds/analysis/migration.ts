import { sql } from 'kysely';
import type { Migration } from '../../lib/db/migrations.ts';

/** Adds the state of each build's background work. */
export const addAnalysisColumns: Migration = async (query, dialect) => {
  // PostgreSQL gives the existing rows a new column's default without writing them. That leaves no row for
  // `addSummaryColumn` to update, while the replicas of the last release wait for the table.
  const addDueAt =
    dialect.name === 'postgres'
      ? [
          sql`alter table kiln_builds add column due_at bigint not null default 1`,
          sql`alter table kiln_builds alter column due_at set default 0`,
        ]
      : [sql`alter table kiln_builds add column due_at bigint not null default 0`];
  for (const statement of [
    sql`alter table kiln_builds add column unexplained integer not null default 0`,
    sql`alter table kiln_builds add column attempts integer not null default 0`,
    ...addDueAt,
    sql`create index kiln_builds_unexplained on kiln_builds (active_at) where unexplained = 1`,
  ]) {
    await statement.execute(query);
  }
};

/** The builds that exist already are summarized too, in the background. A later `due_at` puts them behind new ones. */
export const addSummaryColumn: Migration = async (query) => {
  await sql`alter table kiln_builds add column summarized_at bigint not null default 0`.execute(query);
  await sql`update kiln_builds set due_at = 1 where due_at = 0 and unsettled = 0 and unexplained = 0`.execute(query);
  await sql`create index kiln_builds_unsummarized on kiln_builds (due_at, active_at)
    where summarized_at < active_at and listed = 1`.execute(query);
};
