import { LRUCache } from 'lru-cache';
import { v7 as uuid } from 'uuid';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import type { BuildsDeps } from '../deps.ts';
import {
  createItem,
  type ItemKeyPrefix,
  putItems,
  readItem,
  removeItems,
  selectItems,
  toSortableName,
} from '../items.ts';
import { type BuildRow, UNSYNCED } from '../tables.ts';
import { decodeActionTable } from './action-table.ts';
import type { RequestJournal } from './journals.ts';
import { nameBlobs, replayChunk } from './replay.ts';
import { type RequestScope, RequestTable } from './table.ts';
import { decodeRequestTable, encodeRequestTable } from './table-codec.ts';

/**
 * `log_version` is the id of the compacted log, or empty if there is none. `revision` increases with each flush of the
 * build's requests. `unsettled` is 1 if the journal may have requests that the compacted log lacks.
 */
type Build = Pick<BuildRow, 'id' | 'log_version' | 'revision' | 'unsettled'>;

interface CachedTable {
  readonly table: RequestTable;
  /** The build's `log_version` and `revision` when the table was loaded. */
  readonly version: string;
  readonly revision: number;
}

type RequestLogDeps = Pick<BuildsDeps, 'db' | 'stopping'> & { readonly journal: Omit<RequestJournal, 'add'> };

/** Each cached table counts as this much more than its arrays, which also bounds the number of small tables. */
const TABLE_OVERHEAD = 4096;
const MAX_QUEUED_LOADS = 64;
const CACHE_TTL = 5 * MINUTE;
/**
 * A request for a blob has only a digest, so the blob's file name is taken from the action results and build events in
 * the journal. When new chunks are replayed, this many earlier chunks are searched again for such names.
 */
const NAMING_LOOKBACK_CHUNKS = 4;

/**
 * Reads and compacts the request logs of builds. Requests are first written to a journal in batches, called chunks.
 * A build's requests are its compacted log followed by the chunks that are still in the journal. Tables are loaded one
 * at a time, and recently used ones are cached in memory.
 */
export class RequestLogs {
  readonly #deps: RequestLogDeps;
  readonly #queue = new SerialQueue(createQueueLimit('request logs', MAX_QUEUED_LOADS));
  readonly #cache: LRUCache<string, CachedTable>;
  readonly #scope: RequestScope;

  /**
   * `scope` is what `getTable` loads. The cache holds `maxCachedBytes`. With the scope `all` it may instead hold one table
   * that is larger, since a page asks for the same table many times.
   */
  constructor(deps: RequestLogDeps, maxCachedBytes: number, scope: RequestScope = 'all') {
    this.#deps = deps;
    this.#scope = scope;
    const maxCountedBytes = scope === 'all' ? maxCachedBytes : Number.POSITIVE_INFINITY;
    this.#cache = new LRUCache({
      maxSize: maxCachedBytes,
      sizeCalculation: ({ table }) => Math.min(maxCountedBytes, table.byteLength + TABLE_OVERHEAD),
      ttl: CACHE_TTL,
      ttlAutopurge: true,
      updateAgeOnGet: true,
    });
  }

  /**
   * Returns a table of the build's requests, at least as recent as `build.revision`. The table is shared with other
   * callers and may grow. Throws NOT_FOUND if the build has expired.
   */
  async getTable(build: Build): Promise<RequestTable> {
    const getCached = (): CachedTable | undefined => {
      const cached = this.#cache.get(build.id);
      return cached?.version === build.log_version ? cached : undefined;
    };
    const ready = getCached();
    if (ready && ready.revision >= build.revision) return ready.table;
    const { table, latest } = await this.#queue.run(async () => {
      const table = getCached()?.table ?? (await this.#readCompactedLog(build, this.#scope));
      if (table && build.unsettled) await this.#replayJournal(build.id, table, this.#scope);
      // If the build was compacted after its row was read, the old log or the journal may be gone, so start again.
      const builds = this.#deps.db.query.selectFrom('kiln_builds').selectAll();
      const latest = await builds.where('id', '=', build.id).executeTakeFirst();
      if (!table || latest?.log_version !== build.log_version) return { latest };
      this.#cache.set(build.id, { table, version: build.log_version, revision: build.revision });
      return { table };
    });
    if (table) return table;
    if (latest && latest.log_version !== build.log_version) return this.getTable(latest);
    throw new KilnError(Code.NOT_FOUND, "the build's requests have expired");
  }

  /**
   * Replaces a build's compacted log and journal with one new log. First it passes all of the requests to `indexTable`,
   * which returns the bytes that it stored. If two replicas compact a build at the same time, the second to finish
   * discards its log.
   */
  async compact(build: Build, indexTable: (table: RequestTable) => Promise<number>): Promise<void> {
    const { db, journal } = this.#deps;
    const { id, log_version: oldVersion } = build;
    const version = uuid();
    // A compacted log is stored as numbered items, one for each frame. Their `owner` is the log's version.
    const getPrefix = (owner: string) => ({ build: id, kind: 'requests', owner }) as const;
    const table = await this.#queue.run(async () => {
      this.#cache.delete(id);
      const table = (await this.#readCompactedLog(build, 'all')) ?? new RequestTable();
      await this.#replayJournal(id, table, 'all');
      // No more strings will be added, so the hash table that interns them can be freed.
      table.texts.dropIndex();
      return table;
    });
    let bytes = await indexTable(table);
    let frameNumber = 0;
    // These commits do not wait for the disk. The one below, which makes the new log current, does.
    for (const frame of encodeRequestTable(table)) {
      bytes += frame.length;
      await db.transaction(
        ({ query }) => putItems(query, [createItem(getPrefix(version), toSortableName(frameNumber), frame)]),
        UNSYNCED,
      );
      frameNumber++;
      await yieldIfDue();
    }
    const isCurrent = await db.transaction(async ({ query, lock }) => {
      const row = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', id)).executeTakeFirst();
      const isCurrent = row?.log_version === oldVersion;
      const change = {
        log_version: version,
        request_bytes: bytes,
        // Requests that were flushed during this compaction need another one.
        unsettled: row?.revision === build.revision ? 0 : 1,
      } as const;
      if (isCurrent) await query.updateTable('kiln_builds').set(change).where('id', '=', id).execute();
      return isCurrent;
    });
    if (isCurrent) await journal.remove(id, [...table.chunkIds]);
    await this.#removeLog(getPrefix(isCurrent ? oldVersion : version));
  }

  /**
   * Each frame has its own transaction, because SQLite lets nobody else write meanwhile. Frames that a crash leaves are
   * removed with their build.
   */
  async #removeLog(prefix: ItemKeyPrefix): Promise<void> {
    const { db } = this.#deps;
    for (const { name } of await selectItems(db.query, prefix).select('name').execute()) {
      await db.transaction(({ query }) => removeItems(query, prefix, [name]), UNSYNCED);
    }
  }

  /** Returns undefined if any of the log's frames has been removed. */
  #readCompactedLog({ id: build, log_version: owner }: Build, scope: RequestScope): Promise<RequestTable | undefined> {
    if (owner === '') return Promise.resolve(new RequestTable());
    const decode = scope === 'all' ? decodeRequestTable : decodeActionTable;
    return decode((frameNumber) =>
      readItem(this.#deps.db.query, { build, kind: 'requests', owner }, toSortableName(frameNumber)),
    );
  }

  /** Adds the journal's chunks that are not in the table yet. */
  async #replayJournal(build: string, table: RequestTable, scope: RequestScope): Promise<void> {
    const ids = (await this.#deps.journal.list(build)).sort();
    const listed = new Set(ids);
    // A chunk that has left the journal cannot be replayed again, so its id need not be remembered.
    for (const id of table.chunkIds) if (!listed.has(id)) table.chunkIds.delete(id);
    const first = ids.findIndex((id) => !table.chunkIds.has(id));
    if (first < 0) return;
    await table.texts.buildIndex();
    for (const id of ids.filter((id) => !table.chunkIds.has(id))) {
      for await (const chunk of this.#readChunks(build, [id])) await replayChunk(table, chunk, scope);
      table.chunkIds.add(id);
    }
    if (scope === 'actions') return;
    await nameBlobs(table, this.#readChunks(build, ids.slice(Math.max(0, first - NAMING_LOOKBACK_CHUNKS))));
  }

  async *#readChunks(build: string, ids: readonly string[]): AsyncGenerator<Uint8Array> {
    for (const id of ids) {
      this.#deps.stopping.throwIfAborted();
      const chunk = await this.#deps.journal.read(build, id);
      if (chunk) yield chunk;
    }
  }
}
