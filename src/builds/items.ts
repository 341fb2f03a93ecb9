import type { Kysely, SelectQueryBuilder } from 'kysely';
import { splitIntoBatches } from '../lib/async/batches.ts';
import { asBuffer } from '../lib/bytes.ts';
import { type BuildTables, type ItemRow, SQL_BATCH_LIMITS } from './tables.ts';

/*
 * The table kiln_build_items is a key-value store for the parts of a build that no query needs to look inside, such as
 * pieces of its console log. An item's key is its build, its kind, its owner and its name.
 */

/**
 * These names are part of the stored format. `journal` items are batches of a build's cache requests, and `requests`
 * items are the compressed log that replaces them. A `problem` is a failed action or an error that aborted a target.
 * A `failure` leads from a target to its problems and to the dependencies that made it fail.
 * A `file-set` is one of Bazel's named sets of files, and an `outputs` item lists the sets that a target produced. An
 * `event-part` continues a large event, and an `event-suffix` is output that redaction held back from one. An
 * `explanation` is the cached analysis of a build's cache misses. `execution-log` items are the index of Bazel's log.
 * `timing` items say where the build's time went.
 */
export type ItemKind =
  | 'console'
  | 'event-part'
  | 'event-suffix'
  | 'problem'
  | 'failure'
  | 'failed-action'
  | 'file-set'
  | 'outputs'
  | 'test-run'
  | 'configuration'
  | 'test-cases'
  | 'journal'
  | 'requests'
  | 'explanation'
  | 'timing'
  | 'execution-log';

/** All of an item's key but its name. The items that share a prefix sort by name. */
export interface ItemKeyPrefix {
  readonly build: string;
  readonly kind: ItemKind;
  /** Subdivides a kind, for example by target label. It defaults to the empty string. */
  readonly owner?: string;
}

type Query = Kysely<BuildTables>;

export function createItem({ build, kind, owner = '' }: ItemKeyPrefix, name: string, data: Uint8Array): ItemRow {
  return { build, kind, owner, name, data };
}

export function createJsonItem(prefix: ItemKeyPrefix, name: string, value: unknown): ItemRow {
  return createItem(prefix, name, Buffer.from(JSON.stringify(value)));
}

export function parseJsonItem<T>({ data }: Pick<ItemRow, 'data'>): T {
  return JSON.parse(asBuffer(data).toString());
}

/** Pads a number with zeros, so that names sort in numeric order. */
export function toSortableName(number: number): string {
  return String(number).padStart(16, '0');
}

/** Inserts items. An item whose key already exists is left unchanged. */
export async function putItems(query: Query, items: readonly ItemRow[]): Promise<void> {
  for (const batch of splitIntoBatches(items, SQL_BATCH_LIMITS)) {
    await query
      .insertInto('kiln_build_items')
      .values(batch)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}

export function selectItems(
  query: Query,
  { build, kind, owner = '' }: ItemKeyPrefix,
): SelectQueryBuilder<BuildTables, 'kiln_build_items', object> {
  return query
    .selectFrom('kiln_build_items')
    .where('build', '=', build)
    .where('kind', '=', kind)
    .where('owner', '=', owner);
}

export async function readItem(query: Query, prefix: ItemKeyPrefix, name: string): Promise<Uint8Array | undefined> {
  return (await selectItems(query, prefix).select('data').where('name', '=', name).executeTakeFirst())?.data;
}

export async function readJsonItems<T>(query: Query, prefix: ItemKeyPrefix, limit: number): Promise<T[]> {
  return (await selectItems(query, prefix).select('data').orderBy('name').limit(limit).execute()).map(parseJsonItem<T>);
}

/** Deletes the named items or, without `names`, every item that has the prefix. */
export async function removeItems(
  query: Query,
  { build, kind, owner = '' }: ItemKeyPrefix,
  names?: readonly string[],
): Promise<void> {
  const all = query
    .deleteFrom('kiln_build_items')
    .where('build', '=', build)
    .where('kind', '=', kind)
    .where('owner', '=', owner);
  if (!names) await all.execute();
  for (const batch of splitIntoBatches(names ?? [], SQL_BATCH_LIMITS)) await all.where('name', 'in', batch).execute();
}
