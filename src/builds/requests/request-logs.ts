import { LRUCache } from 'lru-cache';
import { v7 as uuid } from 'uuid';
import { pace } from '../../lib/async/pace.ts';
import { Turns } from '../../lib/async/turns.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { MINUTE, MiB } from '../../lib/units.ts';
import { queueLimit } from '../../protocol/wire/messages.ts';
import type { Archive } from '../archive.ts';
import { item, numbered, putItems, readItem, removeItems } from '../items.ts';
import { type BuildRow, UNSYNCED } from '../tables.ts';
import { addRequests, nameBlobs } from './replay.ts';
import { RequestTable } from './table.ts';
import { decodeTable, encodeTable } from './table-blob.ts';

type Build = Pick<BuildRow, 'id' | 'log_version' | 'revision' | 'unsettled'>;

interface Loaded {
  readonly table: RequestTable;
  readonly version: string;
  readonly revision: number;
}

const CACHED_BYTES = 384 * MiB;
const CACHED_FOR = 5 * MINUTE;
/** While a build runs, a blob is named only by a result that came at most this many chunks before. */
const NAMING_REACH = 4;

/** Builds' requests: a compacted log, and after it whatever is still in the journal. */
export class RequestLogs {
  readonly #archive: Archive;
  readonly #turns = new Turns(queueLimit('request logs', 64));
  readonly #loaded = new LRUCache<string, Loaded>({
    maxSize: CACHED_BYTES,
    sizeCalculation: ({ table }) => Math.min(CACHED_BYTES, table.byteLength + 4096),
    ttl: CACHED_FOR,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  });

  constructor(archive: Archive) {
    this.#archive = archive;
  }

  async tableOf(build: Build): Promise<RequestTable> {
    const current = (): Loaded | undefined => {
      const loaded = this.#loaded.get(build.id);
      return loaded?.version === build.log_version ? loaded : undefined;
    };
    const ready = current();
    if (ready && ready.revision >= build.revision) return ready.table;
    const { table, latest } = await this.#turns.take(async () => {
      const table = current()?.table ?? (await this.#read(build));
      if (table && build.unsettled) await this.#catchUp(build.id, table);
      // A compaction since `build` was read has taken the log, or the journal, from under this.
      const builds = this.#archive.db.query.selectFrom('kiln_builds').selectAll();
      const latest = await builds.where('id', '=', build.id).executeTakeFirst();
      if (!table || latest?.log_version !== build.log_version) return { latest };
      this.#loaded.set(build.id, { table, version: build.log_version, revision: build.revision });
      return { table };
    });
    if (table) return table;
    if (latest && latest.log_version !== build.log_version) return this.tableOf(latest);
    throw new KilnError(Code.NOT_FOUND, "the build's requests have expired");
  }

  /**
   * Replaces a build's log and journal with one new log. `index` is given all of its requests first, and returns the
   * bytes that it stored. Of two replicas that do this at once, one's work is thrown away.
   */
  async compact(build: Build, index: (table: RequestTable) => Promise<number>): Promise<void> {
    const { db, journal } = this.#archive;
    const [{ id, log_version: old }, version] = [build, uuid()];
    const shelf = (owner: string) => ({ build: id, kind: 'requests', owner }) as const;
    const table = await this.#turns.take(async () => {
      const table = (await this.#read(build)) ?? new RequestTable();
      await this.#catchUp(id, table);
      table.texts.closeIndex();
      return table;
    });
    let [bytes, number] = [await index(table), 0];
    for (const frame of encodeTable(table)) {
      bytes += frame.length;
      await db.transaction(({ query }) => putItems(query, [item(shelf(version), numbered(number), frame)]), UNSYNCED);
      number++;
      await pace();
    }
    const isCurrent = await db.transaction(async ({ query, lock }) => {
      const row = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', id)).executeTakeFirst();
      const isCurrent = row?.log_version === old;
      const change = {
        log_version: version,
        request_bytes: bytes,
        unsettled: row?.revision === build.revision ? 0 : 1,
      } as const;
      if (isCurrent) await query.updateTable('kiln_builds').set(change).where('id', '=', id).execute();
      await removeItems(query, shelf(isCurrent ? old : version));
      return isCurrent;
    });
    if (isCurrent) await journal.remove(id, [...table.chunks]);
  }

  #read({ id: build, log_version: owner }: Build): Promise<RequestTable | undefined> {
    if (owner === '') return Promise.resolve(new RequestTable());
    return decodeTable((number) =>
      readItem(this.#archive.db.query, { build, kind: 'requests', owner }, numbered(number)),
    );
  }

  async #catchUp(build: string, table: RequestTable): Promise<void> {
    const ids = (await this.#archive.journal.list(build)).sort();
    const listed = new Set(ids);
    for (const id of table.chunks) if (!listed.has(id)) table.chunks.delete(id);
    const first = ids.findIndex((id) => !table.chunks.has(id));
    if (first < 0) return;
    await table.texts.openIndex();
    for (const id of ids.filter((id) => !table.chunks.has(id))) {
      for await (const chunk of this.#chunks(build, [id])) await addRequests(table, chunk);
      table.chunks.add(id);
    }
    await nameBlobs(table, this.#chunks(build, ids.slice(Math.max(0, first - NAMING_REACH))));
  }

  async *#chunks(build: string, ids: readonly string[]): AsyncGenerator<Uint8Array> {
    for (const id of ids) {
      this.#archive.stopping.throwIfAborted();
      const chunk = await this.#archive.journal.read(build, id);
      if (chunk) yield chunk;
    }
  }
}
