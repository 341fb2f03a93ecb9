import { sql } from 'kysely';
import type { Migration } from '../lib/db/migrations.ts';

/** Adds the columns that record a CI run's time in the queue, and fills them for the runs that no runner has begun. */
export const addRunQueueColumns: Migration = async (query) => {
  await sql`alter table kiln_builds add column queued_since bigint not null default 0`.execute(query);
  await sql`alter table kiln_builds add column waited_ms bigint not null default 0`.execute(query);
  await sql`update kiln_builds set queued_since = created_at
    where id in (select build from kiln_runs where attempt = 0)`.execute(query);
};
