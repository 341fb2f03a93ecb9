import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';

/** The names that the cells of one UTC day refer to by number. */
export interface TrendDayRow {
  /** The start of the day. */
  day: number;
  /** When the row was inserted. It tells a day apart from an earlier copy that expired. */
  created_at: number;
  /** A `DayNames`, as JSON. Names are only appended. */
  names: string;
}

/** The sums of the builds that started in one quarter of an hour. Every time zone's days start on such a quarter. */
export interface TrendQuarterRow {
  at: number;
  /** See cells.ts. */
  cells: Uint8Array;
}

/** What one build has added to the sums, so that it can be taken out again when the build changes. */
export interface TrendEntryRow {
  build: string;
  /** This is 0 for a build from before Kiln recorded queue time and time saved. */
  has_times: 0 | 1;
  /** A `TrendEntry` as JSON, or empty if the build has not been counted. */
  entry: string;
}

export interface TrendTables {
  kiln_trend_days: TrendDayRow;
  kiln_trend_quarters: TrendQuarterRow;
  kiln_trend_entries: TrendEntryRow;
}

/** Each build that exists already gets an entry, which marks it as having no queue time and no time saved. */
export const addTrendTables: Migration = async (query, dialect) => {
  const create = createTableBuilder(query, dialect);
  await create('kiln_trend_days', 'day', { text: 'names', number: 'day created_at' });
  await create('kiln_trend_quarters', 'at', { number: 'at', bytes: 'cells' });
  await create('kiln_trend_entries', 'build', { text: 'build entry', number: 'has_times' });
  await sql`insert into kiln_trend_entries (build, has_times, entry) select id, 0, '' from kiln_builds`.execute(query);
};
