import { sql } from 'kysely';
import type { Migration } from '../../lib/db/migrations.ts';

/** Adds the column that tells a test which failed to build from one which failed. It is 0 in the existing rows. */
export const addFailedStepColumn: Migration = async (query) => {
  await sql`alter table kiln_build_targets add column failed_step integer not null default 0`.execute(query);
};
