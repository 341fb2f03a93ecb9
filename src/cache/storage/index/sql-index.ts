import { sql } from 'kysely';
import { without } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import type { Database, Transaction } from '../../../lib/db/database.ts';
import type { Schema } from '../../../lib/db/migrations.ts';
import type { Digest, Hash } from '../../../protocol/digest.ts';
import { objectName, parseObjectName } from '../object-names.ts';
import {
  type BlobIndex,
  DOOM_LEASE,
  type IndexEntry,
  type IndexUsage,
  type InlineBlobs,
  LONGEST_UPLOAD,
} from './blob-index.ts';

interface Row {
  name: string;
  size: number;
  state: 'writing' | 'present' | 'doomed';
  /** Its last use, or when it came into one of the other states. */
  stamp: number;
  data: Uint8Array | null;
}

export interface IndexTables {
  kiln_blob_index: Row;
}

export const INDEX_SCHEMA: Schema = {
  part: 'index',
  migrations: [
    async (query, { bytes, text }) => {
      await query.schema
        .createTable('kiln_blob_index')
        .addColumn('name', text, (column) => column.notNull().primaryKey())
        .addColumn('size', 'bigint', (column) => column.notNull())
        .addColumn('state', 'text', (column) => column.notNull())
        .addColumn('stamp', 'bigint', (column) => column.notNull())
        .addColumn('data', bytes)
        .execute();
      await sql`create index kiln_blob_index_age on kiln_blob_index (state, stamp, size)`.execute(query);
    },
  ],
};

export interface SqlIndexOptions {
  readonly clock: Clock;
  readonly maxInlineSize: number;
  /** A use within this long of the last is not written. */
  readonly refreshAfterMs: number;
}

type Tx = Transaction<IndexTables>;

export class SqlIndex implements BlobIndex {
  readonly inline: InlineBlobs;
  readonly #db: Database<IndexTables>;
  readonly #options: SqlIndexOptions;

  constructor(db: Database<IndexTables>, options: SqlIndexOptions) {
    this.#db = db;
    this.#options = options;
    this.inline = {
      maxSize: options.maxInlineSize,
      commit: (blobs) =>
        db.transaction(async (tx) => {
          await lock(
            tx,
            blobs.map(({ digest }) => digest),
          );
          const lost: Digest[] = [];
          for (const { digest, data } of blobs) lost.push(...(await this.#commit(tx, [digest], { data })));
          return lost;
        }),
      async get(digests) {
        const query = db.query.selectFrom('kiln_blob_index').select(['name', 'data']).where('data', 'is not', null);
        const rows = await query.where('name', 'in', digests.map(objectName)).execute();
        const found = new Map(rows.map(({ name, data }) => [name, data]));
        return digests.map((digest) => found.get(objectName(digest)) ?? undefined);
      },
    };
  }

  readonly sizeOf = async ({ fn, hash }: Hash): Promise<number | undefined> => {
    // A name is HASH_SIZE, and a backtick comes next after an underscore.
    const query = this.#db.query.selectFrom('kiln_blob_index').select(['name', 'state', 'stamp']);
    const rows = await query.where('name', '>', `${hash}_`).where('name', '<', `${hash}\``).limit(1000).execute();
    return digestsOf(rows.filter(isPresent)).find((digest) => digest.fn === fn)?.size;
  };

  async use(digests: readonly Digest[]): Promise<Digest[]> {
    const stamp = this.#options.clock.now();
    const rows = await this.#presentRows(digests);
    const fresh = rows.filter((row) => row.stamp >= stamp - this.#options.refreshAfterMs);
    if (fresh.length === rows.length) return among(digests, rows);
    const stale = among(digests, without(rows, fresh));
    // Only what this renews counts: a cleaner may have doomed some since they were read.
    const renewed = await this.#renew(stale, stamp);
    return among(digests, [...fresh, ...renewed.map((digest) => ({ name: objectName(digest) }))]);
  }

  async reserve(digests: readonly Digest[], { renew = true } = {}): Promise<{ reserved: Digest[]; doomed: Digest[] }> {
    const stamp = this.#options.clock.now();
    const rows = digests.map(
      (digest): Row => ({ name: objectName(digest), size: digest.size, state: 'writing', stamp, data: null }),
    );
    rows.sort((a, b) => (a.name < b.name ? -1 : 1));
    const work = async (tx: Tx): Promise<Digest[]> => {
      await tx.query
        .insertInto('kiln_blob_index')
        .values(rows)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
      const isFree = (row: State): boolean =>
        row.state === 'writing' || (row.state === 'doomed' && row.stamp < stamp - DOOM_LEASE);
      return change(tx, digests, isFree, { state: 'writing', stamp, data: null });
    };
    const reserved = await this.#db.transaction(work, { sync: false });
    const others = without(digests, reserved);
    if (others.length === 0) return { reserved, doomed: [] };
    const present = renew ? await this.#renew(others, stamp) : among(others, await this.#presentRows(others));
    return { reserved, doomed: without(others, present) };
  }

  commit(digests: readonly Digest[]): Promise<Digest[]> {
    return this.#db.transaction((tx) => this.#commit(tx, digests));
  }

  async oldest(before: number, { skip, limit }: { skip: number; limit: number }): Promise<IndexEntry[]> {
    const rows = await this.#db.query
      .selectFrom('kiln_blob_index')
      .select(['name', 'stamp'])
      .where('state', '=', 'present')
      .where('stamp', '<', before)
      .orderBy('stamp')
      .orderBy('size')
      .orderBy('name')
      .limit(limit)
      .offset(skip)
      .execute();
    return rows.flatMap(({ name, stamp }) => digestsOf([{ name }]).map((digest) => ({ digest, usedAt: stamp })));
  }

  doom(digests: readonly Digest[], before: number): Promise<Digest[]> {
    const changes = { state: 'doomed', stamp: this.#options.clock.now() } as const;
    return this.#db.transaction((tx) => change(tx, digests, (row) => isPresent(row) && row.stamp < before, changes));
  }

  doomAbandoned(limit: number): Promise<Digest[]> {
    const now = this.#options.clock.now();
    return this.#db.transaction(async (tx) => {
      const query = tx.query
        .selectFrom('kiln_blob_index')
        .select('name')
        .where(({ or, and, eb }) =>
          or([
            and([eb('state', '=', 'doomed'), eb('stamp', '<', now - DOOM_LEASE)]),
            and([eb('state', '=', 'writing'), eb('stamp', '<', now - LONGEST_UPLOAD)]),
          ]),
        );
      const abandoned = digestsOf(await tx.lockFree(query.limit(limit)).execute());
      return change(tx, abandoned, () => true, { state: 'doomed', stamp: now });
    });
  }

  async forget(digests: readonly Digest[]): Promise<void> {
    await this.#db.transaction(async (tx) => {
      const names = (await lock(tx, digests)).filter(({ state }) => state === 'doomed').map(({ name }) => name);
      if (names.length > 0) await tx.query.deleteFrom('kiln_blob_index').where('name', 'in', names).execute();
    });
  }

  async usage(): Promise<IndexUsage> {
    const { bytes, count } = await this.#db.query
      .selectFrom('kiln_blob_index')
      .select(({ fn }) => [fn.sum('size').as('bytes'), fn.countAll().as('count')])
      .where('state', '=', 'present')
      .executeTakeFirstOrThrow();
    return { bytes: Number(bytes), count: Number(count) };
  }

  async #presentRows(digests: readonly Digest[]): Promise<State[]> {
    // By name alone: given a state too, a planner may go through every entry that is in that state.
    const query = this.#db.query.selectFrom('kiln_blob_index').select(['name', 'state', 'stamp']);
    return (await query.where('name', 'in', digests.map(objectName)).execute()).filter(isPresent);
  }

  /** It waits for the disk: a client counts on these from now on, and a cleaner would take one whose use was forgotten. */
  #renew(digests: readonly Digest[], stamp: number): Promise<Digest[]> {
    return this.#db.transaction((tx) => change(tx, digests, isPresent, { stamp }));
  }

  async #commit(tx: Tx, digests: readonly Digest[], more: Partial<Row> = {}): Promise<Digest[]> {
    const changes = { state: 'present', stamp: this.#options.clock.now(), ...more } as const;
    return without(digests, await change(tx, digests, ({ state }) => state !== 'doomed', changes));
  }
}

type State = Pick<Row, 'name' | 'state' | 'stamp'>;

/** In one order, so that two transactions never wait for each other. */
async function lock(tx: Tx, digests: readonly Digest[]): Promise<State[]> {
  if (digests.length === 0) return [];
  const query = tx.query.selectFrom('kiln_blob_index').select(['name', 'state', 'stamp']);
  return tx.lock(query.where('name', 'in', digests.map(objectName)).orderBy('name')).execute();
}

/** Changes those of `digests` whose rows are `eligible`, and returns them. */
async function change(
  tx: Tx,
  digests: readonly Digest[],
  eligible: (row: State) => boolean,
  changes: Partial<Row>,
): Promise<Digest[]> {
  const rows = (await lock(tx, digests)).filter(eligible);
  const names = rows.map(({ name }) => name);
  if (names.length > 0) await tx.query.updateTable('kiln_blob_index').set(changes).where('name', 'in', names).execute();
  return among(digests, rows);
}

function isPresent({ state }: State): boolean {
  return state === 'present';
}

function among(digests: readonly Digest[], rows: readonly { name: string }[]): Digest[] {
  const names = new Set(rows.map(({ name }) => name));
  return digests.filter((digest) => names.has(objectName(digest)));
}

function digestsOf(rows: readonly { name: string }[]): Digest[] {
  return rows.flatMap(({ name }) => parseObjectName(name) ?? []);
}
