import type { Kysely } from 'kysely';
import { v7 as uuid } from 'uuid';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { sliceBytes } from '../../lib/bytes.ts';
import { compress, decompressExactly } from '../../lib/compression/zstd.ts';
import { DataMismatchError } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { findDigestFunction } from '../../protocol/digest-function.ts';
import {
  createItem,
  createJsonItem,
  parseJsonItem,
  putItems,
  readItem,
  removeItems,
  toSortableName,
} from '../items.ts';
import { TextPool } from '../requests/text-pool.ts';
import { type BuildsDb, type BuildTables, UNSYNCED } from '../tables.ts';
import { UnusableLogError } from './log-errors.ts';
import { findExecutionLogFile, getLogKey } from './log-file.ts';
import { LogIndex, type LogSettings, type NodeColumns } from './log-index.ts';

/*
 * A stored index is a header item, and numbered items that each hold one zstd frame. The frames hold the bytes of the
 * texts, their offsets, and then the nodes' columns, little-endian, in slices of at most `FRAME_SIZE`.
 */

export interface IndexHeader {
  readonly format: number;
  /** The log that was indexed, as `getLogKey` names it. */
  readonly source: string;
  /** The `owner` of the frames. Each attempt to store an index has its own. */
  readonly version: string;
  /** The bytes that the index adds to its build's `event_bytes`. */
  readonly bytes: number;
  readonly settings: Omit<LogSettings, 'fn'> & { readonly fn: string };
  readonly counts: Readonly<Record<'textBytes' | 'texts' | 'nodes' | 'words', number>>;
}

const FORMAT = 1;
const FRAME_SIZE = MiB;
const ROW_OVERHEAD = 200;
const KIND = 'execution-log';
const HEADER_NAME = 'header';

export async function readIndexHeader(query: Kysely<BuildTables>, build: string): Promise<IndexHeader | undefined> {
  const data = await readItem(query, { build, kind: KIND }, HEADER_NAME);
  return data && parseJsonItem<IndexHeader>({ data });
}

/** Returns undefined if a frame has been removed or damaged. */
export async function readStoredIndex(db: BuildsDb, build: string, header: IndexHeader): Promise<LogIndex | undefined> {
  const fn = header.format === FORMAT ? findDigestFunction(header.settings.fn) : undefined;
  if (!fn) throw new UnusableLogError('was indexed by a newer Kiln. Upgrade this server to read it.');
  const { textBytes, texts, nodes, words } = header.counts;
  const textParts = [new Uint8Array(textBytes), new Uint32Array(texts + 1)] as const;
  const columns: NodeColumns = {
    kinds: new Uint8Array(nodes),
    paths: new Uint32Array(nodes),
    starts: new Uint32Array(nodes + 1),
    words: new Uint32Array(words),
  };
  let number = 0;
  for (const slice of sliceIndex(textParts, columns)) {
    const frame = await readItem(db.query, { build, kind: KIND, owner: header.version }, toSortableName(number++));
    if (!frame) return undefined;
    try {
      slice.set(decompressExactly(frame, slice.length));
    } catch (error) {
      if (error instanceof DataMismatchError) return undefined;
      throw error;
    }
    await yieldIfDue();
  }
  return new LogIndex({ ...header.settings, fn }, new TextPool(...textParts), columns);
}

/**
 * Stores an index in place of `replaced`. It is discarded if, in the meantime, another replica has stored one, or the
 * build has expired or named another log.
 */
export async function storeIndex(
  db: BuildsDb,
  { build, source, replaced }: { build: string; source: string; replaced: IndexHeader | undefined },
  { settings, texts, columns }: LogIndex,
): Promise<void> {
  const version = uuid();
  const frames = { build, kind: KIND, owner: version } as const;
  let bytes = ROW_OVERHEAD;
  let number = 0;
  // These commits do not wait for the disk. The one below, which makes the index current, does.
  for (const slice of sliceIndex(texts.parts, columns)) {
    const item = createItem(frames, toSortableName(number++), compress(slice));
    bytes += item.data.length + ROW_OVERHEAD;
    await db.transaction(({ query }) => putItems(query, [item]), UNSYNCED);
    await yieldIfDue();
  }
  const header: IndexHeader = {
    format: FORMAT,
    source,
    version,
    bytes,
    settings: { ...settings, fn: settings.fn.name },
    counts: {
      textBytes: texts.parts[0].length,
      texts: texts.count,
      nodes: columns.kinds.length,
      words: columns.words.length,
    },
  };
  await db.transaction(async ({ query, lock }) => {
    const row = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', build)).executeTakeFirst();
    // A build that is being removed has an `active_at` of 0.
    const isWanted = row && row.active_at !== 0 && getLogKey(findExecutionLogFile(JSON.parse(row.facts))) === source;
    if (!isWanted || (await readIndexHeader(query, build))?.version !== replaced?.version) {
      await removeItems(query, frames);
      return;
    }
    // This also removes the frames that an interrupted attempt has left.
    const items = query.deleteFrom('kiln_build_items').where('build', '=', build).where('kind', '=', KIND);
    await items.where('owner', '!=', version).execute();
    await putItems(query, [createJsonItem({ build, kind: KIND }, HEADER_NAME, header)]);
    const change = { event_bytes: row.event_bytes + bytes - (replaced?.bytes ?? 0) };
    await query.updateTable('kiln_builds').set(change).where('id', '=', build).execute();
  });
}

/** Yields views of an index's memory in the stored order. */
function* sliceIndex(textParts: readonly [Uint8Array, Uint32Array], columns: NodeColumns): Generator<Uint8Array> {
  for (const array of [...textParts, columns.kinds, columns.paths, columns.starts, columns.words]) {
    yield* sliceBytes(new Uint8Array(array.buffer, array.byteOffset, array.byteLength), FRAME_SIZE);
  }
}
