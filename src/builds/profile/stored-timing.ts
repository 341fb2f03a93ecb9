import { createHash } from 'node:crypto';
import { sql } from 'kysely';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { MiB } from '../../lib/units.ts';
import { createItem, parseJsonItem, putItems, readItem, removeItems, selectItems } from '../items.ts';
import { type BuildRow, type BuildsDb, UNSYNCED } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import type { TimingSummary } from './views.ts';

/* A build has an item for its timing and, if its profile was read, one for its trace. Each is JSON in a zstd frame. */

export interface StoredTiming {
  /** What `getTimingVersion` gave for the build. */
  readonly version: string;
  /** The profile that the build named, as its digest and its instance, or empty. */
  readonly source: string;
  /** The limit `profile-size` at the time. */
  readonly maxSize: number;
  readonly summary: TimingSummary;
}

const KIND = 'timing';
const ROW_OVERHEAD = 200;
/** This is above the size of the largest trace, even if every character of its names needs an escape. */
const MAX_JSON_SIZE = 128 * MiB;

/** Returns a text that changes when the build gets more requests, or more of the events that its timing depends on. */
export function getTimingVersion({ revision, facts }: BuildRow): string {
  const { startedAt, finishedAt, timings, logs }: BuildFacts = JSON.parse(facts);
  return createHash('sha256')
    .update(JSON.stringify([revision, startedAt, finishedAt, timings, logs]))
    .digest('base64');
}

export async function readStoredTiming({ query }: BuildsDb, build: string): Promise<StoredTiming | undefined> {
  const data = await readItem(query, { build, kind: KIND }, 'summary');
  return data && parseJsonItem<StoredTiming>({ data: decompress(data, MAX_JSON_SIZE) });
}

/** Returns the JSON of the `ProfileTrace`. */
export async function readStoredTrace({ query }: BuildsDb, build: string): Promise<Uint8Array | undefined> {
  const data = await readItem(query, { build, kind: KIND }, 'trace');
  return data && decompress(data, MAX_JSON_SIZE);
}

/**
 * Replaces a build's timing and its trace, which is JSON, and counts their bytes as the build's. It stores nothing if the
 * build has expired or changed in the meantime.
 */
export async function storeTiming(
  db: BuildsDb,
  build: string,
  timing: StoredTiming,
  trace: Uint8Array | undefined,
): Promise<void> {
  const prefix = { build, kind: KIND } as const;
  const items = [createItem(prefix, 'summary', compress(Buffer.from(JSON.stringify(timing))))];
  if (trace) items.push(createItem(prefix, 'trace', compress(trace)));
  // The commit does not wait for the disk. If it is lost, so is the later one that marks the build as summarized.
  await db.transaction(async ({ query, lock }) => {
    const row = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', build)).executeTakeFirst();
    // A build that is being removed has an `active_at` of 0.
    if (!row || row.active_at === 0 || getTimingVersion(row) !== timing.version) return;
    const replaced = await selectItems(query, prefix).select(sql<number>`length(data)`.as('size')).execute();
    await removeItems(query, prefix);
    await putItems(query, items);
    const growth = sumBytes(items.map(({ data }) => data.length)) - sumBytes(replaced.map(({ size }) => size));
    const change = { event_bytes: row.event_bytes + growth };
    await query.updateTable('kiln_builds').set(change).where('id', '=', build).execute();
  }, UNSYNCED);
}

function sumBytes(sizes: readonly number[]): number {
  return sizes.reduce((sum, size) => sum + size + ROW_OVERHEAD, 0);
}
