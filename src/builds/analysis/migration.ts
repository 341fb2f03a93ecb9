import { sql } from 'kysely';
import type { Migration } from '../../lib/db/migrations.ts';

/** Adds the state of each build's background work. */
export const addAnalysisColumns: Migration = async (query) => {
  for (const statement of [
    sql`alter table kiln_builds add column unexplained integer not null default 0`,
    sql`alter table kiln_builds add column attempts integer not null default 0`,
    sql`alter table kiln_builds add column due_at bigint not null default 0`,
    sql`create index kiln_builds_unexplained on kiln_builds (active_at) where unexplained = 1`,
  ]) {
    await statement.execute(query);
  }
};
