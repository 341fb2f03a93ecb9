import { mapSequentially } from '../../lib/async/batches.ts';
import { asBuffer, sliceBytes } from '../../lib/bytes.ts';
import type { Database, Transaction } from '../../lib/db/database.ts';
import type { DatabaseSchema } from '../../lib/db/migrations.ts';
import { prepareQuery } from '../../lib/db/prepared-query.ts';
import type { StoreHost } from '../../lib/db/thread/hosted-store.ts';
import type { ThreadDatabase } from '../../lib/db/thread/thread-database.ts';
import { KiB } from '../../lib/units.ts';
import type { LogState, LogStore, LogSummary, SweepPolicy } from './log-store.ts';
import { sweepStreams } from './sweep.ts';

interface StreamRow {
  id: string;
  instance: string;
  /** The secret that a writer must present. */
  token: string;
  /** The number of bytes written so far. */
  length: number;
  finished: 0 | 1;
  /** The number of readers that are following the stream. */
  readers: number;
  /** When the stream was created, last appended to or finished, in milliseconds since the Unix epoch. */
  changed_at: number;
}

export interface LogTables {
  kiln_logs: StreamRow;
  /** Page N holds a stream's bytes from offset N times `PAGE_SIZE`. Only the last page can be partly filled. */
  kiln_log_pages: { log_id: string; page: number; data: Uint8Array };
}

export const LOGS_SCHEMA: DatabaseSchema = {
  name: 'logs',
  migrations: [
    async (query, { bytes, text }) => {
      await query.schema
        .createTable('kiln_logs')
        .addColumn('id', text, (column) => column.notNull().primaryKey())
        .addColumn('instance', text, (column) => column.notNull())
        .addColumn('token', text, (column) => column.notNull())
        .addColumn('length', 'bigint', (column) => column.notNull())
        .addColumn('finished', 'integer', (column) => column.notNull())
        .addColumn('readers', 'integer', (column) => column.notNull())
        .addColumn('changed_at', 'bigint', (column) => column.notNull())
        .execute();
      await query.schema
        .createTable('kiln_log_pages')
        .addColumn('log_id', text, (column) => column.notNull().references('kiln_logs.id').onDelete('cascade'))
        .addColumn('page', 'integer', (column) => column.notNull())
        .addColumn('data', bytes, (column) => column.notNull())
        .addPrimaryKeyConstraint('kiln_log_pages_key', ['log_id', 'page'])
        .execute();
    },
  ],
};

/** The page size is part of the stored format, and must not change. */
const PAGE_SIZE = 16 * KiB;

// Every action creates and finishes two streams, so these two queries are prepared.
const insertStream = prepareQuery((tx: Transaction<LogTables>, row: StreamRow) =>
  tx.query.insertInto('kiln_logs').values(row),
);
const finishStream = prepareQuery((tx: Transaction<LogTables>, { id, now }: { id: string; now: number }) =>
  tx.query
    .updateTable('kiln_logs')
    .set({ finished: 1, changed_at: now })
    .where('id', '=', id)
    .where('finished', '=', 0),
);

const getTopic = (id: string): string => `log ${id}`;

/** Opens a store that keeps log streams in SQLite or PostgreSQL. The tables must be up to date. */
export function openSqlLogStore(db: ThreadDatabase): LogStore {
  const tables = db.host<SqlLogTables>({ module: 'execution/logstream/sql-log-store.js', factory: 'createLogTables' });
  const { create, getState, append, read, finish, adjustReaderCount, sweep } = tables;
  const subscribe: LogStore['subscribe'] = (id, listener) => db.subscribe(getTopic(id), listener);
  return { create, getState, append, read, finish, adjustReaderCount, sweep, subscribe };
}

/** The database thread calls this. */
export function createLogTables({ db }: StoreHost<LogTables>): SqlLogTables {
  return new SqlLogTables(db);
}

/** The part of the store that runs in the database thread. */
class SqlLogTables implements Omit<LogStore, 'subscribe'> {
  readonly #db: Database<LogTables>;

  constructor(db: Database<LogTables>) {
    this.#db = db;
  }

  async create(streams: readonly LogState[]): Promise<void> {
    const rows = streams.map(
      ({ changedAt, finished, ...rest }): StreamRow => ({ ...rest, finished: finished ? 1 : 0, changed_at: changedAt }),
    );
    // A new stream has no subscribers to notify.
    await this.#updateWithoutSync([], (tx) => mapSequentially(rows, (row) => insertStream(tx, row)));
  }

  async getState(id: string): Promise<LogState | undefined> {
    const row = await this.#db.query.selectFrom('kiln_logs').selectAll().where('id', '=', id).executeTakeFirst();
    return row && { ...toSummary(row), instance: row.instance, token: row.token, readers: row.readers };
  }

  /** Returns false, and writes nothing, unless the stream is unfinished and its length is `offset`. */
  append(id: string, offset: number, data: Uint8Array, now: number): Promise<boolean> {
    const work = async ({ query, notify }: Transaction<LogTables>): Promise<boolean> => {
      const { numUpdatedRows } = await query
        .updateTable('kiln_logs')
        .set({ length: offset + data.length, changed_at: now })
        .where((row) => row.and({ id, length: offset, finished: 0 }))
        .executeTakeFirst();
      if (numUpdatedRows === 0n) return false;
      // Rewrite a partly filled last page together with the new bytes.
      const firstPage = Math.floor(offset / PAGE_SIZE);
      const partial = await query
        .deleteFrom('kiln_log_pages')
        .where((row) => row.and({ log_id: id, page: firstPage }))
        .returning('data')
        .executeTakeFirst();
      const bytes = partial ? Buffer.concat([partial.data, data]) : asBuffer(data);
      const pages = [...sliceBytes(bytes, PAGE_SIZE)].map((data, index) => ({
        log_id: id,
        page: firstPage + index,
        data,
      }));
      await query.insertInto('kiln_log_pages').values(pages).execute();
      notify(getTopic(id));
      return true;
    };
    return this.#db.transaction(work);
  }

  async read(id: string, start: number, end: number): Promise<Uint8Array> {
    const pages = await this.#db.query
      .selectFrom('kiln_log_pages')
      .select('data')
      .where('log_id', '=', id)
      .where('page', '>=', Math.floor(start / PAGE_SIZE))
      .where('page', '<', Math.ceil(end / PAGE_SIZE))
      .orderBy('page')
      .execute();
    return Buffer.concat(pages.map(({ data }) => data)).subarray(start % PAGE_SIZE, (start % PAGE_SIZE) + end - start);
  }

  finish(ids: readonly string[], now: number): Promise<void> {
    return this.#updateWithoutSync(ids, (tx) => mapSequentially(ids, (id) => finishStream(tx, { id, now })));
  }

  adjustReaderCount(id: string, change: 1 | -1): Promise<void> {
    return this.#updateWithoutSync([id], ({ query }) =>
      query
        .updateTable('kiln_logs')
        .set((row) => ({ readers: row('readers', '+', change) }))
        .where('id', '=', id)
        .execute(),
    );
  }

  async sweep(policy: SweepPolicy): Promise<number> {
    const rows = await this.#db.query
      .selectFrom('kiln_logs')
      .select(['id', 'length', 'finished', 'changed_at'])
      .execute();
    return sweepStreams(rows.map(toSummary), policy, (ids) =>
      this.#updateWithoutSync(ids, ({ query }) => query.deleteFrom('kiln_logs').where('id', 'in', ids).execute()),
    );
  }

  /**
   * Commits without waiting for the disk, and notifies the subscribers of `changedIds`. Every change but an append uses
   * this, because each action creates and finishes two streams, and most of those stay empty.
   */
  #updateWithoutSync(
    changedIds: readonly string[],
    work: (tx: Transaction<LogTables>) => Promise<unknown>,
  ): Promise<void> {
    return this.#db.transaction(
      async (tx) => {
        await work(tx);
        for (const id of changedIds) tx.notify(getTopic(id));
      },
      { sync: false },
    );
  }
}

function toSummary({
  id,
  length,
  finished,
  changed_at,
}: Omit<StreamRow, 'instance' | 'token' | 'readers'>): LogSummary {
  return { id, length, finished: finished === 1, changedAt: changed_at };
}
