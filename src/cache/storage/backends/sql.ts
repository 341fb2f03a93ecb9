import { splitIntoBatches } from '../../../lib/async/batches.ts';
import { concatChunks, sliceBytes } from '../../../lib/bytes.ts';
import type { Database } from '../../../lib/db/database.ts';
import type { DatabaseSchema } from '../../../lib/db/migrations.ts';
import { KiB, MiB } from '../../../lib/units.ts';
import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { formatFunctionSuffix, formatObjectName, parseObjectName } from '../object-names.ts';
import type { ObjectChunks, ObjectDriver } from './object-store.ts';

export interface BlobTables {
  blobs: { digest_hash: string; digest_size_bytes: number; data: Uint8Array };
}

/** The table has BuildGrid's schema. If BuildGrid already created it, it is used unchanged. */
export const BLOBS_SCHEMA: DatabaseSchema = {
  name: 'blobs',
  migrations: [
    (query, { bytes }) =>
      query.schema
        .createTable('blobs')
        .ifNotExists()
        .addColumn('digest_hash', 'text', (column) => column.notNull().primaryKey())
        .addColumn('digest_size_bytes', 'bigint', (column) => column.notNull())
        .addColumn('data', bytes, (column) => column.notNull())
        .execute(),
  ],
};

const ROW_BATCH = { maxCount: 1000 };

/** Stores each blob as a table row. It suits only small blobs, because a row is read and written in one piece. */
export class SqlDriver implements ObjectDriver {
  readonly maxBlobSize = 64 * MiB;
  readonly #db: Database<BlobTables>;

  constructor(db: Database<BlobTables>) {
    this.#db = db;
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const present = new Set<string>();
    for (const batch of splitIntoBatches(digests, ROW_BATCH)) {
      const query = this.#db.query.selectFrom('blobs').select(['digest_hash', 'digest_size_bytes']);
      const rows = await query.where('digest_hash', 'in', batch.map(toPrimaryKey)).execute();
      for (const row of rows) present.add(toObjectName(row));
    }
    return digests.filter((digest) => !present.has(formatObjectName(digest)));
  }

  async open(digest: Digest): Promise<ObjectChunks | undefined> {
    const [bytes] = await this.getMany([digest]);
    return bytes && sliceBytes(bytes, 256 * KiB);
  }

  async getMany(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]> {
    const found = new Map<string, Uint8Array>();
    for (const batch of splitIntoBatches(digests, ROW_BATCH)) {
      const rows = this.#db.query
        .selectFrom('blobs')
        .selectAll()
        .where('digest_hash', 'in', batch.map(toPrimaryKey))
        // Without this filter, a caller could load large blobs into memory by giving their hashes with small sizes.
        .where('digest_size_bytes', '<=', Math.max(...batch.map(({ size }) => size)));
      for (const row of await rows.execute()) found.set(toObjectName(row), row.data);
    }
    return digests.map((digest) => found.get(formatObjectName(digest)));
  }

  async putMany(blobs: readonly Pick<Blob, 'digest' | 'data'>[]): Promise<void> {
    const rows = blobs.map(({ digest, data }) => ({
      digest_hash: toPrimaryKey(digest),
      digest_size_bytes: digest.size,
      data,
    }));
    // Insert in key order, so that concurrent writers cannot deadlock.
    rows.sort((a, b) => (a.digest_hash < b.digest_hash ? -1 : 1));
    for (const batch of splitIntoBatches(rows, ROW_BATCH)) {
      await this.#db.transaction(({ query }) =>
        query
          .insertInto('blobs')
          .values(batch)
          .onConflict((conflict) => conflict.doNothing())
          .execute(),
      );
    }
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    await this.putMany([{ digest, data: await concatChunks(chunks) }]);
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    // The primary key has no size. Check it, or a digest with the wrong size would delete the real blob.
    const missing = new Set(await this.findMissing(digests));
    const keys = digests.filter((digest) => !missing.has(digest)).map(toPrimaryKey);
    for (const batch of splitIntoBatches(keys, ROW_BATCH)) {
      await this.#db.transaction(({ query }) => query.deleteFrom('blobs').where('digest_hash', 'in', batch).execute());
    }
  }

  async *list(): AsyncGenerator<Digest> {
    const query = this.#db.query
      .selectFrom('blobs')
      .select(['digest_hash', 'digest_size_bytes'])
      .orderBy('digest_hash');
    for (let after: string | undefined = ''; after !== undefined; ) {
      const rows: KeyRow[] = await query.where('digest_hash', '>', after).limit(ROW_BATCH.maxCount).execute();
      yield* rows.flatMap((row) => parseObjectName(toObjectName(row)) ?? []);
      after = rows.at(-1)?.digest_hash;
    }
  }
}

type KeyRow = Omit<BlobTables['blobs'], 'data'>;

/** Returns `HASH[.FUNCTION]`, which is what the column `digest_hash` holds. */
function toPrimaryKey(digest: Digest): string {
  return digest.hash + formatFunctionSuffix(digest);
}

/** Returns `HASH_SIZE[.FUNCTION]`, by inserting the size between the hash and any digest function suffix. */
function toObjectName({ digest_hash, digest_size_bytes }: KeyRow): string {
  return digest_hash.replace(/^[^.]*/, (hash) => `${hash}_${digest_size_bytes}`);
}
