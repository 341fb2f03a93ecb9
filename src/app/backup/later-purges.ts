import { sql } from 'kysely';
import { ALL_RESULTS, RESTORE_CALLER } from '../../builds/purges/names.ts';
import type { PurgeTables } from '../../builds/purges/tables.ts';
import { SQL_BATCH_LIMITS } from '../../builds/tables.ts';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import type { StoredDatabase, StoredQuery } from './tables.ts';

/*
 * Keeps a restore from bringing back what was purged after its backup. This writes to `kiln_purges`, the one table of
 * purges that every release has. A server makes its records from that when it starts.
 */

type StoredPurge = Omit<PurgeTables['kiln_purges'], 'recorded_at'>;

export interface PurgePrecautions {
  /** The number of purges that were copied from a replaced database. */
  readonly copied: number;
  /** The number of restored purges that a replaced database had undone. They hide their results again. */
  readonly reinstated: number;
  /** Whether every result was purged, because some later purges may be unknown. */
  readonly hasPurgedAll: boolean;
}

/** The last release lacks this table. Only it has the purges that name a cache scope. */
const RECORDS = 'kiln_purge_records';
const COLUMNS = ['kind', 'value', 'at', 'caller'] as const;

/** Copies the purges of the `replaced` databases. Unless one is the restored one's later self, it purges every result. */
export async function keepLaterPurges(
  database: StoredDatabase,
  replaced: readonly StoredDatabase[],
  { now, backedUpAt }: { now: number; backedUpAt: number },
): Promise<PurgePrecautions> {
  const restored = database.query;
  const restoredTimes = toTimes(await listPurges(database));
  const earliestNew = Math.max(backedUpAt, await readLatestPurge(database));
  let copied = 0;
  let reinstated = 0;
  let areAllKnown = false;
  for (const other of replaced) {
    // A replaced database may be damaged anywhere.
    const purges = await listPurges(other).catch(() => undefined);
    if (!purges) continue;
    const later = purges.filter((purge) => purge.at > (restoredTimes.get(formatName(purge)) ?? -1));
    // A purge from before the backup that the backup lacks was made elsewhere, as by an earlier restore on a standby.
    const hasDiverged = later.some(({ at }) => at < earliestNew);
    if (!hasDiverged && (await isContinuation(other, database).catch(() => false))) {
      areAllKnown = true;
      const times = toTimes(purges);
      reinstated = [...restoredTimes].filter(([name, at]) => (times.get(name) ?? -1) < at).length;
    }
    await writePurges(restored, database.tableNames.has(RECORDS) ? later : later.map(widenForLastRelease));
    copied += later.length;
  }
  if (!areAllKnown) {
    const at = Math.max(now, await readLatest(restored, 'kiln_purges', 'at'));
    await writePurges(restored, [{ ...ALL_RESULTS, at, caller: RESTORE_CALLER }]);
  }
  return { copied, reinstated, hasPurgedAll: !areAllKnown };
}

/**
 * Whether `replaced` is the database that was backed up, at the time of the backup or later. One that a server created
 * after the original was lost has other random keys, and other builds.
 */
async function isContinuation(replaced: StoredDatabase, restored: StoredDatabase): Promise<boolean> {
  for (const read of [readLatestBuild, readLatestPurge])
    if ((await read(replaced)) < (await read(restored))) return false;
  const listMarks = async ({ query }: StoredDatabase, before: number): Promise<string[]> => {
    const secrets = await query.selectFrom('kiln_secrets').select('value').execute();
    const builds = query.selectFrom('kiln_builds').select(['id', 'created_at']).where('created_at', '<=', before);
    const latest = await builds.orderBy('created_at', 'desc').limit(SQL_BATCH_LIMITS.maxCount).execute();
    return [...secrets, ...latest].map((row) => JSON.stringify(row));
  };
  const before = await readLatestBuild(restored);
  const marks = new Set(await listMarks(restored, before));
  return (await listMarks(replaced, before)).some((mark) => marks.has(mark));
}

/** Lists the latest purge that stands of each thing. */
async function listPurges({ query, tableNames }: StoredDatabase): Promise<StoredPurge[]> {
  const records = query.selectFrom(RECORDS).select(COLUMNS).where('state', '!=', 'undone');
  const purges = await query.selectFrom('kiln_purges').select(COLUMNS).execute();
  return keepLatest([...purges, ...(tableNames.has(RECORDS) ? await records.execute() : [])]);
}

function keepLatest(purges: readonly StoredPurge[]): StoredPurge[] {
  const oldestFirst = purges.toSorted((a, b) => a.at - b.at);
  return [...new Map(oldestFirst.map((purge) => [formatName(purge), purge])).values()];
}

/** The last release cannot read `DIGEST@SCOPE`, so its tables get a purge of that entry in every scope. */
function widenForLastRelease(purge: StoredPurge): StoredPurge {
  return purge.kind === 'entry' ? { ...purge, value: purge.value.replace(/@.*/s, '') } : purge;
}

async function writePurges(query: StoredQuery, purges: readonly StoredPurge[]): Promise<void> {
  for (const batch of splitIntoBatches(keepLatest(purges), SQL_BATCH_LIMITS)) {
    const rows = batch.map(({ kind, value, at, caller }) => sql`(${kind}, ${value}, ${at}, ${caller})`);
    await sql`insert into kiln_purges (kind, value, at, caller) values ${sql.join(rows)}
      on conflict (kind, value) do update set at = excluded.at, caller = excluded.caller
      where excluded.at > kiln_purges.at`.execute(query);
  }
}

function readLatestBuild({ query }: StoredDatabase): Promise<number> {
  return readLatest(query, 'kiln_builds', 'created_at');
}

/** An undone purge counts too, since it keeps its record. */
async function readLatestPurge({ query, tableNames }: StoredDatabase): Promise<number> {
  const recorded = tableNames.has(RECORDS) ? await readLatest(query, RECORDS, 'at') : 0;
  return Math.max(recorded, await readLatest(query, 'kiln_purges', 'at'));
}

async function readLatest(query: StoredQuery, table: string, column: string): Promise<number> {
  const latest = sql<{ at: number | null }>`select max(${sql.ref(column)}) as at from ${sql.table(table)}`;
  return (await latest.execute(query)).rows[0]?.at ?? 0;
}

function formatName({ kind, value }: StoredPurge): string {
  return `${kind} ${value}`;
}

function toTimes(purges: readonly StoredPurge[]): Map<string, number> {
  return new Map(purges.map((purge) => [formatName(purge), purge.at]));
}
