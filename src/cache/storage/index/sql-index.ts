import { sql } from 'kysely';
import { excluding } from '../../../lib/async/batches.ts';
import type { Clock } from '../../../lib/clock.ts';
import type { Database, Transaction } from '../../../lib/db/database.ts';
import type { DatabaseSchema } from '../../../lib/db/migrations.ts';
import type { Blob } from '../../../protocol/blob.ts';
import type { Digest, UnsizedDigest } from '../../../protocol/digest.ts';
import { formatObjectName, parseObjectName } from '../object-names.ts';
import {
  type BlobIndex,
  type BlobIndexEntry,
  type BlobIndexPage,
  type BlobIndexUsage,
  type EvictionBoundary,
  type InlineBlobs,
  MAX_UPLOAD_TIME,
  TOMBSTONE_TIMEOUT,
} from './blob-index.ts';

interface IndexRow {
  /** The blob's digest, as `HASH_SIZE`. */
  name: string;
  size: number;
  /** An entry is `writing` during its upload, and `doomed` (tombstoned) while cleanup deletes its blob. */
  state: 'writing' | 'present' | 'doomed';
  /** The access time of a `present` entry. For other entries, the time when they entered their state. */
  stamp: number;
  /** The blob's bytes, if it is stored inline. */
  data: Uint8Array | null;
}

export interface IndexTables {
  kiln_blob_index: IndexRow;
}

export const INDEX_SCHEMA: DatabaseSchema = {
  name: 'index',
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
  /** An access time is not rewritten until it is this old. */
  readonly refreshAfterMs: number;
}

type Tx = Transaction<IndexTables>;

/** A blob index in SQLite or PostgreSQL. State changes lock their rows, so several servers can share the table. */
export class SqlIndex implements BlobIndex {
  readonly inline: InlineBlobs;
  readonly #db: Database<IndexTables>;
  readonly #options: SqlIndexOptions;

  constructor(db: Database<IndexTables>, options: SqlIndexOptions) {
    this.#db = db;
    this.#options = options;
    this.inline = {
      maxSize: options.maxInlineSize,
      commit: (blobs) => db.transaction((tx) => this.#commitInline(tx, blobs)),
      async get(digests) {
        const query = db.query.selectFrom('kiln_blob_index').select(['name', 'data']).where('data', 'is not', null);
        const rows = await query.where('name', 'in', digests.map(formatObjectName)).execute();
        const found = new Map(rows.map(({ name, data }) => [name, data]));
        return digests.map((digest) => found.get(formatObjectName(digest)) ?? undefined);
      },
    };
  }

  readonly findSize = async ({ fn, hash }: UnsizedDigest): Promise<number | undefined> => {
    // Names are HASH_SIZE. The backtick follows the underscore in ASCII, so this range covers every size of the hash.
    const query = this.#db.query.selectFrom('kiln_blob_index').select(['name', 'state', 'stamp']);
    const rows = await query.where('name', '>', `${hash}_`).where('name', '<', `${hash}\``).limit(1000).execute();
    return parseRowDigests(rows.filter(isPresent)).find((digest) => digest.fn === fn)?.size;
  };

  async access(digests: readonly Digest[]): Promise<Digest[]> {
    const now = this.#options.clock.now();
    const rows = await this.#selectPresentRows(digests);
    const fresh = rows.filter((row) => row.stamp >= now - this.#options.refreshAfterMs);
    if (fresh.length === rows.length) return filterByRows(digests, rows);
    const stale = filterByRows(digests, excluding(rows, fresh));
    // Report a stale entry only if it was renewed, because a cleaner may have tombstoned it since it was read.
    const renewed = await this.#renew(stale, now);
    return filterByRows(digests, [...fresh, ...renewed.map((digest) => ({ name: formatObjectName(digest) }))]);
  }

  /**
   * Starts uploads. The caller writes the `reserved` blobs, and tries the `tombstoned` ones again later. The others are
   * already present, and their access times are updated unless `renew` is false.
   */
  async reserve(
    digests: readonly Digest[],
    { renew = true } = {},
  ): Promise<{ reserved: Digest[]; tombstoned: Digest[] }> {
    const now = this.#options.clock.now();
    const rows = digests.map(
      (digest): IndexRow => ({
        name: formatObjectName(digest),
        size: digest.size,
        state: 'writing',
        stamp: now,
        data: null,
      }),
    );
    rows.sort((a, b) => (a.name < b.name ? -1 : 1));
    const work = async (tx: Tx): Promise<Digest[]> => {
      await tx.query
        .insertInto('kiln_blob_index')
        .values(rows)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
      // Concurrent uploads share a `writing` entry. A tombstone that has timed out was left by a crash.
      const canReserve = (row: RowState): boolean =>
        row.state === 'writing' || (row.state === 'doomed' && row.stamp < now - TOMBSTONE_TIMEOUT);
      return updateRows(tx, digests, canReserve, { state: 'writing', stamp: now, data: null });
    };
    // The commit does not wait for the disk. If a crash loses a reservation, `commit` reports it as lost.
    const reserved = await this.#db.transaction(work, { sync: false });
    const others = excluding(digests, reserved);
    if (others.length === 0) return { reserved, tombstoned: [] };
    const present = renew
      ? await this.#renew(others, now)
      : filterByRows(others, await this.#selectPresentRows(others));
    return { reserved, tombstoned: excluding(others, present) };
  }

  commit(digests: readonly Digest[]): Promise<Digest[]> {
    return this.#db.transaction(async (tx) => {
      const changes = { state: 'present', stamp: this.#options.clock.now() } as const;
      return excluding(digests, await updateRows(tx, digests, isCommittable, changes));
    });
  }

  async listOldest(before: number, { after, limit, minSize = 0 }: BlobIndexPage): Promise<BlobIndexEntry[]> {
    let query = this.#db.query
      .selectFrom('kiln_blob_index')
      .select(['name', 'stamp'])
      .where('state', '=', 'present')
      .where('stamp', '<', before);
    if (minSize > 0) query = query.where('size', '>=', minSize);
    if (after) {
      const { accessTime, digest } = after;
      // The first comparison is one that the index on the age can start from.
      query = query
        .where(sql<boolean>`(stamp, size) >= (${accessTime}, ${digest.size})`)
        .where(sql<boolean>`(stamp, size, name) > (${accessTime}, ${digest.size}, ${formatObjectName(digest)})`);
    }
    const rows = await query.orderBy('stamp').orderBy('size').orderBy('name').limit(limit).execute();
    return rows.flatMap(({ name, stamp }) =>
      parseRowDigests([{ name }]).map((digest) => ({ digest, accessTime: stamp })),
    );
  }

  tombstone(digests: readonly Digest[], before: number): Promise<Digest[]> {
    const changes = { state: 'doomed', stamp: this.#options.clock.now() } as const;
    return this.#db.transaction((tx) =>
      updateRows(tx, digests, (row) => isPresent(row) && row.stamp < before, changes),
    );
  }

  tombstoneAbandoned(limit: number): Promise<Digest[]> {
    const now = this.#options.clock.now();
    return this.#db.transaction(async (tx) => {
      const query = tx.query
        .selectFrom('kiln_blob_index')
        .select('name')
        .where(({ or, and, eb }) =>
          or([
            and([eb('state', '=', 'doomed'), eb('stamp', '<', now - TOMBSTONE_TIMEOUT)]),
            and([eb('state', '=', 'writing'), eb('stamp', '<', now - MAX_UPLOAD_TIME)]),
          ]),
        );
      const abandoned = parseRowDigests(await tx.lockSkippingLocked(query.limit(limit)).execute());
      return updateRows(tx, abandoned, () => true, { state: 'doomed', stamp: now });
    });
  }

  async removeTombstones(digests: readonly Digest[]): Promise<void> {
    await this.#db.transaction(async (tx) => {
      const names = (await lockRows(tx, digests)).filter(({ state }) => state === 'doomed').map(({ name }) => name);
      if (names.length > 0) await tx.query.deleteFrom('kiln_blob_index').where('name', 'in', names).execute();
    });
  }

  async usage(): Promise<BlobIndexUsage> {
    const { bytes, count } = await this.#db.query
      .selectFrom('kiln_blob_index')
      .select(({ fn }) => [fn.sum('size').as('bytes'), fn.countAll().as('count')])
      .where('state', '=', 'present')
      .executeTakeFirstOrThrow();
    return { bytes: Number(bytes), count: Number(count) };
  }

  /** One statement sees one state of the table, so the boundary holds whatever other cleaners are deleting. */
  async findEvictionBoundary(target: BlobIndexUsage): Promise<EvictionBoundary | undefined> {
    // A watermark that is not set is infinite, which SQL's integers cannot be.
    const toInteger = (value: number) => sql`cast(${Math.floor(Math.min(value, Number.MAX_SAFE_INTEGER))} as bigint)`;
    const { rows } = await sql<EvictionBoundary>`
      with excess as (
        select sum(size) - ${toInteger(target.bytes)} as bytes, count(*) - ${toInteger(target.count)} as entries
        from kiln_blob_index where state = 'present'
      )
      select stamp as "accessTime", size from (
        select stamp, size, sum(size) over oldest as bytes, count(*) over oldest as entries
        from kiln_blob_index where state = 'present'
        window oldest as (order by stamp, size rows unbounded preceding)
      ) as running
      where (select bytes > 0 or entries > 0 from excess)
        and bytes >= (select bytes from excess) and entries >= (select entries from excess)
      order by stamp, size limit 1`.execute(this.#db.query);
    return rows[0];
  }

  async #selectPresentRows(digests: readonly Digest[]): Promise<RowState[]> {
    // Filter by state here instead of in SQL, where it can make the planner scan every entry in that state.
    const query = this.#db.query.selectFrom('kiln_blob_index').select(['name', 'state', 'stamp']);
    return (await query.where('name', 'in', digests.map(formatObjectName)).execute()).filter(isPresent);
  }

  /**
   * Updates access times, and returns the digests that are still present. The transaction is synced to disk: clients
   * rely on these blobs from now on, and cleanup could evict one early if a crash lost the update.
   */
  #renew(digests: readonly Digest[], now: number): Promise<Digest[]> {
    return this.#db.transaction((tx) => updateRows(tx, digests, isPresent, { stamp: now }));
  }

  /** Marks entries as present, with their bytes. Returns the digests that have been tombstoned or deleted. */
  async #commitInline(tx: Tx, blobs: readonly Blob[]): Promise<Digest[]> {
    const digests = blobs.map(({ digest }) => digest);
    const kept = new Set(filterByRows(digests, (await lockRows(tx, digests)).filter(isCommittable)));
    const changes = { state: 'present', stamp: this.#options.clock.now() } as const;
    const rows = blobs
      .filter(({ digest }) => kept.has(digest))
      .map(({ digest, data }) => ({ name: formatObjectName(digest), size: digest.size, data, ...changes }));
    if (rows.length > 0) {
      // Every row exists and is locked. An upsert is the one statement that gives each row a value of its own.
      await tx.query
        .insertInto('kiln_blob_index')
        .values(rows)
        .onConflict((conflict) =>
          conflict.column('name').doUpdateSet((row) => ({ ...changes, data: row.ref('excluded.data') })),
        )
        .execute();
    }
    return digests.filter((digest) => !kept.has(digest));
  }
}

type RowState = Pick<IndexRow, 'name' | 'state' | 'stamp'>;

/** Locks the digests' rows in name order, so that concurrent transactions cannot deadlock. */
async function lockRows(tx: Tx, digests: readonly Digest[]): Promise<RowState[]> {
  if (digests.length === 0) return [];
  const query = tx.query.selectFrom('kiln_blob_index').select(['name', 'state', 'stamp']);
  return tx.lock(query.where('name', 'in', digests.map(formatObjectName)).orderBy('name')).execute();
}

/** Locks the digests' rows, and updates those that `isEligible` accepts. Returns the digests that were updated. */
async function updateRows(
  tx: Tx,
  digests: readonly Digest[],
  isEligible: (row: RowState) => boolean,
  changes: Partial<IndexRow>,
): Promise<Digest[]> {
  const rows = (await lockRows(tx, digests)).filter(isEligible);
  const names = rows.map(({ name }) => name);
  if (names.length > 0) await tx.query.updateTable('kiln_blob_index').set(changes).where('name', 'in', names).execute();
  return filterByRows(digests, rows);
}

function isCommittable({ state }: RowState): boolean {
  return state !== 'doomed';
}

function isPresent({ state }: RowState): boolean {
  return state === 'present';
}

/** Returns the digests that have a row in `rows`. */
function filterByRows(digests: readonly Digest[], rows: readonly { name: string }[]): Digest[] {
  const names = new Set(rows.map(({ name }) => name));
  return digests.filter((digest) => names.has(formatObjectName(digest)));
}

function parseRowDigests(rows: readonly { name: string }[]): Digest[] {
  return rows.flatMap(({ name }) => parseObjectName(name) ?? []);
}
