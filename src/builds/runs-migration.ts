import { sql } from 'kysely';
import type { Migration } from '../lib/db/migrations.ts';

/** Adds the columns that say why a CI run was started or cancelled, and an index of the runs that saved a snapshot. */
export const addRunReasonColumns: Migration = async (query) => {
  for (const statement of [
    sql`alter table kiln_runs add column rerun_of text`,
    sql`alter table kiln_runs add column request_key text`,
    sql`alter table kiln_runs add column cancellation text`,
    sql`create index kiln_runs_request on kiln_runs (request_key, created_at) where request_key is not null`,
    sql`create index kiln_runs_saved on kiln_runs (key, branch, saved_at)`,
  ]) {
    await statement.execute(query);
  }
};

/** Adds the column that keeps the snapshots of virtual machines apart from those of containers. */
export const addSnapshotKindColumn: Migration = async (query) => {
  await sql`alter table kiln_runs add column snapshot_kind text not null default ''`.execute(query);
};
