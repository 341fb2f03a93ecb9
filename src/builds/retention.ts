import { sql } from 'kysely';
import { errorMessage, quote } from '../lib/errors.ts';
import { MiB } from '../lib/units.ts';
import { type BuildRowsBatch, deleteSomeRows } from './delete-rows.ts';
import type { BuildsDeps } from './deps.ts';
import { UNSYNCED } from './tables.ts';
import { expireTrends, recordTrend } from './trends/record.ts';

const MAX_BUILDS_PER_PASS = 1000;
const MAX_BYTES_PER_PASS = 64 * MiB;
/** The rows of these tables may be large. */
const TABLES_WITH_DATA = ['kiln_build_events', 'kiln_build_items'];

/**
 * For each table that holds a build's rows, this gives the columns that identify a row within the build, and how many
 * rows one statement deletes. The batches are small so that a deletion does not delay other builds' events.
 */
const CHILD_TABLES = {
  kiln_console_tails: ['stream', 50],
  kiln_build_causes: ['revision', 1],
  kiln_test_results: ['series', 200],
  kiln_test_inputs: ['series, action', 500],
  kiln_build_events: ['stream, sequence', 500],
  kiln_build_targets: ['label', 500],
  kiln_build_items: ['kind, owner, name', 500],
  kiln_build_actions: ['action', 200],
  kiln_build_outputs: ['action, hash, name', 500],
  kiln_build_streams: ['id', 500],
  kiln_trend_entries: ['has_times', 1],
  kiln_runs: ['action', 1],
} as const;

/** This reads only the index `kiln_builds_bytes`, which is a small fraction of the table. */
export async function getStoredBuildBytes({ db }: BuildsDeps): Promise<number> {
  const sum = sql<number>`cast(coalesce(sum(event_bytes + request_bytes), 0) as bigint)`;
  return (await db.query.selectFrom('kiln_builds').select(sum.as('bytes')).executeTakeFirstOrThrow()).bytes;
}

/**
 * Removes the builds that have been inactive for longer than the limit `build-retention`, and the oldest builds until
 * the rest fit the limit `kept-builds`. One call does a bounded part of that, and returns true if more may be due.
 */
export async function expireBuilds(deps: BuildsDeps): Promise<boolean> {
  const { db, limits, clock, stopping } = deps;
  const excess = (await getStoredBuildBytes(deps)) - limits.keptBuilds;
  const inactiveSince = clock.now() - limits.buildRetention;
  const oldest = db.query
    .selectFrom('kiln_builds')
    .select(['id', 'created_at', 'active_at', sql<number>`event_bytes + request_bytes`.as('bytes')])
    .orderBy('created_at')
    .limit(MAX_BUILDS_PER_PASS);
  const candidates = await db.query
    .selectFrom(oldest.as('oldest'))
    .selectAll()
    .$if(excess <= 0, (query) => query.where('active_at', '<=', inactiveSince))
    .orderBy('created_at')
    .execute();
  let removedCount = 0;
  let removedBytes = 0;
  for (const build of candidates) {
    if (stopping.aborted || removedBytes >= MAX_BYTES_PER_PASS) break;
    if (removedBytes >= excess && build.active_at > inactiveSince) continue;
    // Removal goes on even if this fails, because it may be what frees a full disk.
    await recordTrend(deps, build.id, { isExpiring: true }).catch((error) =>
      deps.telemetry.log.warn(`cannot count the expiring build ${quote(build.id)} in trends: ${errorMessage(error)}`),
    );
    await removeBuild(deps, build.id);
    removedCount++;
    removedBytes += build.bytes;
  }
  await expireTrends(deps);
  return removedCount > 0;
}

/**
 * Hides the build's row first and deletes it last, so that the next pass resumes an interrupted removal. For the same
 * reason, the commits need not wait for the disk.
 */
async function removeBuild({ db, journal }: BuildsDeps, id: string): Promise<void> {
  // `listed: 0` takes the build out of listings. An `active_at` of 0 makes it due for the next pass. `unsettled: 0`
  // keeps its requests from being compacted.
  const hidden = { listed: 0, active_at: 0, unsettled: 0 } as const;
  const before = await db.transaction(
    ({ query }) =>
      query.updateTable('kiln_builds').set(hidden).where('id', '=', id).returning('event_bytes').executeTakeFirst(),
    UNSYNCED,
  );
  await journal.remove(id, await journal.list(id));
  await deleteChildRows((rows) => db.transaction((tx) => deleteSomeRows(tx, id, rows), UNSYNCED));
  await db.transaction(async (tx) => {
    const build = tx.query.selectFrom('kiln_builds').select(['active_at', 'event_bytes']).where('id', '=', id);
    const after = await tx.lock(build).executeTakeFirst();
    // A running build may have added rows meanwhile. Nothing would find them once its own row is gone.
    if (after && (after.active_at !== 0 || after.event_bytes !== before?.event_bytes))
      await deleteChildRows((rows) => deleteSomeRows(tx, id, rows));
    await tx.query.deleteFrom('kiln_builds').where('id', '=', id).execute();
  }, UNSYNCED);
}

/** Calls `deleteBatch` for each of `CHILD_TABLES` until it returns false. */
async function deleteChildRows(deleteBatch: (rows: BuildRowsBatch) => Promise<boolean>): Promise<void> {
  for (const [table, [key, count]] of Object.entries(CHILD_TABLES)) {
    const rows = { table, key, count, hasData: TABLES_WITH_DATA.includes(table) };
    for (let hasMore = true; hasMore; ) hasMore = await deleteBatch(rows);
  }
}
