import { sql } from 'kysely';
import type { Migration } from '../lib/db/migrations.ts';

/** Lets the size of all builds be summed without reading their rows. */
export const addBytesIndex: Migration = async (query) => {
  await sql`create index kiln_builds_bytes on kiln_builds (event_bytes, request_bytes)`.execute(query);
};
