import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';

/** The state of redaction in an event stream whose console output so far ends inside a line. See console-redactor.ts. */
export interface ConsoleTailRow {
  build: string;
  /** The id of the `BuildStreamRow`. */
  stream: string;
  /** When output was last held back, or 0 if all of it is in the log. */
  held_at: number;
  /** The `ConsoleTails`, as encrypted JSON. */
  data: Uint8Array;
}

export const addConsoleTailsTable: Migration = async (query, dialect) => {
  const columns = { text: 'build stream', number: 'held_at', bytes: 'data' };
  await createTableBuilder(query, dialect)('kiln_console_tails', 'build stream', columns);
  await sql`create index kiln_console_tails_held on kiln_console_tails (held_at) where held_at > 0`.execute(query);
};
