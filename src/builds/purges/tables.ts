import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';
import type { PurgeKind, PurgeState } from './views.ts';

/** One purge. A repeat of a purge has its own row, so that it can be undone alone. Rows are never deleted. */
export interface PurgeRow {
  id: number;
  /** This increases whenever a purge is added or changes its state. Replicas load the rows above the last they saw. */
  revision: number;
  kind: PurgeKind;
  value: string;
  /** The rule name that lookups match. See names.ts. */
  name: string;
  /** A second rule name, or empty. */
  alias: string;
  instance: string;
  at: number;
  caller: string;
  state: PurgeState;
  /** When the purge ended or was undone, or 0. */
  closed_at: number;
  undone_by: string;
  /** When a covered result was last found in a cache, or 0, and at least how many there were. */
  seen_at: number;
  seen_count: number;
}

/** What one running process knows of one of its action caches. */
export interface PurgeCheckRow {
  id: string;
  /** Names the cache and its server, for an admin to read. */
  label: string;
  /** When the process last said that it is running. */
  heard_at: number;
  /** When the last complete scan of the cache began, or 0. */
  started_at: number;
  /** The purges that the cache keeps from ending: none, all, or those that match by who wrote a result. */
  blocks: 'none' | 'all' | 'origins';
  /** Says why the cache keeps purges from ending. */
  problem: string;
}

export interface PurgeTables {
  /**
   * The latest purge of each thing. Replicas of earlier releases read and write only this table, so it is kept in step
   * with `kiln_purge_records`. They leave `recorded_at` alone, so it differs from `at` in a row that they wrote.
   */
  kiln_purges: { kind: PurgeKind; value: string; at: number; caller: string; recorded_at: number };
  kiln_purge_records: PurgeRow;
  kiln_purge_checks: PurgeCheckRow;
}

/** Adds what is needed to undo purges and to end them. */
export const addPurgeRecords: Migration = async (query, dialect) => {
  const create = createTableBuilder(query, dialect);
  await create('kiln_purge_records', 'id', {
    text: 'kind value name alias instance caller state undone_by',
    number: 'id revision at closed_at seen_at seen_count',
  });
  await create('kiln_purge_checks', 'id', { text: 'id label blocks problem', number: 'heard_at started_at' });
  for (const statement of [
    sql`alter table kiln_purges add column recorded_at bigint not null default -1`,
    sql`create index kiln_purges_unrecorded on kiln_purges (at) where recorded_at <> at`,
    sql`create index kiln_purge_records_revision on kiln_purge_records (revision, id)`,
    sql`create index kiln_purge_records_name on kiln_purge_records (name)`,
    sql`create index kiln_purge_records_alias on kiln_purge_records (alias)`,
    sql`create index kiln_purge_records_at on kiln_purge_records (at)`,
    sql`create index kiln_purge_records_active on kiln_purge_records (id) where state = 'active'`,
  ]) {
    await statement.execute(query);
  }
};
