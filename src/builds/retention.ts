import { sql } from 'kysely';
import { yieldIfDue } from '../lib/async/yield.ts';
import type { BuildsDeps } from './deps.ts';
import { UNSYNCED } from './tables.ts';

const MAX_BUILDS_PER_PASS = 1000;

/**
 * For each table that holds a build's rows, this gives the columns that identify a row within the build, and how many
 * rows one statement deletes. The batches are small so that a deletion does not delay calls.
 */
const CHILD_TABLES = {
  kiln_build_causes: ['revision', 1],
  kiln_build_events: ['stream, sequence', 500],
  kiln_build_targets: ['label', 500],
  kiln_build_items: ['kind, owner, name', 50],
  kiln_build_actions: ['action', 200],
  kiln_build_outputs: ['action, hash, name', 500],
  kiln_build_streams: ['id', 500],
  kiln_runs: ['action', 1],
} as const;

export async function getStoredBuildBytes({ db }: BuildsDeps): Promise<number> {
  const sum = sql<number>`cast(coalesce(sum(event_bytes + request_bytes), 0) as bigint)`;
  return (await db.query.selectFrom('kiln_builds').select(sum.as('bytes')).executeTakeFirstOrThrow()).bytes;
}

/**
 * Removes the builds that have been inactive for longer than the limit `build-retention`, and the oldest builds until
 * the rest fit the limit `kept-builds`. One call examines at most `MAX_BUILDS_PER_PASS` builds.
 */
export async function expireBuilds(deps: BuildsDeps): Promise<void> {
  const { db, limits, clock, stopping } = deps;
  const oldest = db.query.selectFrom('kiln_builds').select(['id', 'active_at', 'event_bytes', 'request_bytes']);
  let excess = (await getStoredBuildBytes(deps)) - limits.keptBuilds;
  for (const build of await oldest.orderBy('created_at').limit(MAX_BUILDS_PER_PASS).execute()) {
    if (stopping.aborted) return;
    if (excess <= 0 && build.active_at > clock.now() - limits.buildRetention) continue;
    await removeBuild(deps, build.id);
    excess -= build.event_bytes + build.request_bytes;
  }
}

/**
 * Hides the build's row first and deletes it last, so that the next pass resumes an interrupted removal. For the same
 * reason, the commits need not wait for the disk.
 */
async function removeBuild({ db, journal }: BuildsDeps, id: string): Promise<void> {
  // `listed: 0` takes the build out of listings. An `active_at` of 0 makes it due for the next pass. `unsettled: 0`
  // keeps its requests from being compacted.
  const hidden = { listed: 0, active_at: 0, unsettled: 0 } as const;
  await db.transaction(
    ({ query }) => query.updateTable('kiln_builds').set(hidden).where('id', '=', id).execute(),
    UNSYNCED,
  );
  await journal.remove(id, await journal.list(id));
  for (const [name, [key, count]] of Object.entries(CHILD_TABLES)) {
    const table = sql.table(name);
    const columns = sql.raw(key);
    const batch = sql`select ${columns} from ${table} where build = ${id} limit ${count}`;
    const removal = sql`delete from ${table} where build = ${id} and (${columns}) in (${batch})`;
    while ((await db.transaction(({ query }) => removal.execute(query), UNSYNCED)).numAffectedRows) await yieldIfDue();
  }
  await db.transaction(({ query }) => query.deleteFrom('kiln_builds').where('id', '=', id).execute(), UNSYNCED);
}
