import type { Kysely, SelectQueryBuilder } from 'kysely';
import { inBatches } from '../lib/async/batches.ts';
import { asBuffer } from '../lib/bytes.ts';
import { type BuildTables, type ItemRow, ROWS_AT_ONCE } from './tables.ts';

/** These names are part of the stored format. */
export type ItemKind =
  'console' | 'problem' | 'file-set' | 'outputs' | 'test-run' | 'journal' | 'requests' | 'explanation';

/** The items of one kind that a build, or an owner within it, has. They sort by name. */
export interface Shelf {
  readonly build: string;
  readonly kind: ItemKind;
  readonly owner?: string;
}

type Query = Kysely<BuildTables>;

export function item({ build, kind, owner = '' }: Shelf, name: string, data: Uint8Array): ItemRow {
  return { build, kind, owner, name, data };
}

export function jsonItem(shelf: Shelf, name: string, value: unknown): ItemRow {
  return item(shelf, name, Buffer.from(JSON.stringify(value)));
}

export function jsonOf<T>({ data }: Pick<ItemRow, 'data'>): T {
  return JSON.parse(asBuffer(data).toString());
}

/** A name that sorts as the number does. */
export function numbered(number: number): string {
  return String(number).padStart(16, '0');
}

/** An item that is there already stays as it is. */
export async function putItems(query: Query, items: readonly ItemRow[]): Promise<void> {
  for (const batch of inBatches(items, ROWS_AT_ONCE)) {
    await query
      .insertInto('kiln_build_items')
      .values(batch)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
  }
}

export function itemsOn(
  query: Query,
  { build, kind, owner = '' }: Shelf,
): SelectQueryBuilder<BuildTables, 'kiln_build_items', object> {
  return query
    .selectFrom('kiln_build_items')
    .where('build', '=', build)
    .where('kind', '=', kind)
    .where('owner', '=', owner);
}

export async function readItem(query: Query, shelf: Shelf, name: string): Promise<Uint8Array | undefined> {
  return (await itemsOn(query, shelf).select('data').where('name', '=', name).executeTakeFirst())?.data;
}

export async function readJson<T>(query: Query, shelf: Shelf, limit: number): Promise<T[]> {
  return (await itemsOn(query, shelf).select('data').orderBy('name').limit(limit).execute()).map(jsonOf<T>);
}

/** Without `names`, all of the shelf. */
export async function removeItems(
  query: Query,
  { build, kind, owner = '' }: Shelf,
  names?: readonly string[],
): Promise<void> {
  const all = query
    .deleteFrom('kiln_build_items')
    .where('build', '=', build)
    .where('kind', '=', kind)
    .where('owner', '=', owner);
  if (!names) await all.execute();
  for (const batch of inBatches(names ?? [], ROWS_AT_ONCE)) await all.where('name', 'in', batch).execute();
}
