import { sql } from 'kysely';
import { MiB } from '../lib/units.ts';
import type { ItemKind } from './items.ts';
import type { BuildsTransaction } from './tables.ts';

/** Says how to delete a build's rows from one table, a few at a time. */
export interface BuildRowsBatch {
  readonly table: string;
  /** Limits the deletion to the items of this kind. */
  readonly kind?: ItemKind;
  /** The other columns that identify a row within the build, separated by commas. */
  readonly key: string;
  /** The most rows that one statement deletes. */
  readonly count: number;
  /** Whether the rows have a column `data` that may be large. SQLite reads all of a row to free it. */
  readonly hasData?: boolean;
}

/** A statement deletes no further row once it has this many bytes of `data`. */
const MAX_BYTES = 4 * MiB;

/** Deletes one batch of a build's rows. Returns false if there was none to delete. */
export async function deleteSomeRows(
  { query }: BuildsTransaction,
  build: string,
  { table: name, kind, key, count, hasData }: BuildRowsBatch,
): Promise<boolean> {
  const table = sql.table(name);
  const columns = sql.raw(key);
  const isOfBuild = kind ? sql`build = ${build} and kind = ${kind}` : sql`build = ${build}`;
  const rows = sql`from ${table} where ${isOfBuild} limit ${count}`;
  const batch = hasData
    ? sql`select ${columns} from (
        select ${columns}, sum(size) over (order by ${columns}) - size as bytes_before
        from (select ${columns}, length(data) as size ${rows}) as sized
      ) as summed where bytes_before < ${MAX_BYTES}`
    : sql`select ${columns} ${rows}`;
  // With the whole primary key on the left, SQLite looks each row up, instead of testing every row of the build.
  const prefixColumns = sql.raw(kind ? 'build, kind' : 'build');
  const prefixValues = kind ? sql`cast(${build} as text), cast(${kind} as text)` : sql`cast(${build} as text)`;
  const deletion = sql`delete from ${table}
    where (${prefixColumns}, ${columns}) in (select ${prefixValues}, ${columns} from (${batch}) as batch)`;
  const { numAffectedRows } = await deletion.execute(query);
  return Boolean(numAffectedRows);
}
