import { sql } from 'kysely';
import type { Migration } from '../../lib/db/migrations.ts';

/** Adds the time that a build's hits saved, and the time that its executions waited for workers. */
export const addTimeTotals: Migration = async (query) => {
  await sql`alter table kiln_builds add column saved_ms bigint not null default 0`.execute(query);
  await sql`alter table kiln_builds add column queued_ms bigint not null default 0`.execute(query);
};

/** Adds the number of a build's waits for a worker, from which trends compute the mean wait. */
export const addQueueWaitsColumn: Migration = async (query) => {
  await sql`alter table kiln_builds add column queue_waits bigint not null default 0`.execute(query);
};
