import { type Kysely, sql } from 'kysely';
import type { Database } from '../../../lib/db/database.ts';

/*
 * Reads the tables of BuildGrid's SQL index. Older versions have the one table `index`. By 0.9.1 it has given way to
 * `index_metadata`, with inline blobs in `index_blobs` and the chunk lists of spliced blobs in `index_blob_chunks`. A
 * database that was part of the way through BuildGrid's migrations has both.
 */

/** The columns that Kiln reads, by table. */
const KNOWN_TABLES = new Map([
  ['index', ['digest_hash', 'digest_size_bytes']],
  ['index_metadata', ['id', 'hash', 'size_bytes']],
  ['index_blobs', ['index_id', 'inline_blob']],
  ['index_blob_chunks', ['index_id', 'chunk_digests']],
  ['index_access', []],
]);
const TABLE_PATTERN = '^(index(_.*)?|alembic_version|bots)$';
const PAGE_SIZE = 500;

/** The values of `index_metadata.kind`. BuildGrid left `UNKNOWN` in the rows that are older than the column. */
export enum BuildGridKind {
  UNKNOWN = 0,
  EXTERNAL = 1,
  INLINED = 2,
  SPLICED = 3,
}

export interface BuildGridEntry {
  /** The row's key in its table. */
  readonly key: string | number;
  readonly hash: string;
  readonly size: number;
  readonly kind: number;
  /** The length of the bytes that the index holds itself, or null if it holds none. */
  readonly inlineSize: number | null;
}

/** One generation of BuildGrid's tables. */
export interface BuildGridIndex {
  listPages(): AsyncIterable<BuildGridEntry[]>;
  /** Returns up to `length` of each entry's inline bytes from `offset` on, by the entry's key. */
  readInline(entries: readonly BuildGridEntry[], offset: number, length: number): Promise<Map<unknown, Uint8Array>>;
  /** Returns the chunks of a spliced blob, each as `HASH/SIZE`. */
  readChunks(entry: BuildGridEntry): Promise<string[] | undefined>;
}

/** Finds BuildGrid's index in a database. Each of the `problems` describes tables that Kiln cannot read. */
export async function findBuildGridIndexes(db: Database): Promise<{ indexes: BuildGridIndex[]; problems: string[] }> {
  const tables = await listColumns(db);
  const problems: string[] = [];
  const readable = new Set<string>();
  for (const [name, columns] of [...tables].filter(([name]) => name.startsWith('index'))) {
    const lacking = KNOWN_TABLES.get(name)?.filter((column) => !columns.includes(column));
    if (!lacking) problems.push(`Kiln does not know the table ${name}`);
    else if (lacking.length > 0) problems.push(`the table ${name} has no column ${lacking.join(' or ')}`);
    else readable.add(name);
  }
  const indexes: BuildGridIndex[] = [];
  if (readable.has('index')) indexes.push(openSingleTable(db.query, tables.get('index')?.includes('inline_blob')));
  if (readable.has('index_metadata') && readable.has('index_blobs')) {
    const hasKind = tables.get('index_metadata')?.includes('kind');
    indexes.push(openSplitTables(db.query, { hasKind, hasChunks: readable.has('index_blob_chunks') }));
  } else if (problems.length === 0 && [...readable].some((name) => name !== 'index')) {
    problems.push('the database has only one of the tables index_metadata and index_blobs, or neither');
  }
  if (indexes.length + problems.length === 0 && tables.has('alembic_version') && tables.has('bots')) {
    problems.push("the database is BuildGrid's, but has no index table that Kiln knows");
  }
  return { indexes, problems };
}

/** Whether BuildGrid's index has entries and Kiln's has none, as when Kiln has taken over without `kiln index`. */
export async function isBuildGridIndexWaiting(db: Database): Promise<boolean> {
  const tables = await listColumns(db, `${TABLE_PATTERN}|^kiln_blob_index$`);
  const hasRows = async (name: string): Promise<boolean> =>
    tables.has(name) && (await sql`select 1 from ${sql.table(name)} limit 1`.execute(db.query)).rows.length > 0;
  return ((await hasRows('index_metadata')) || (await hasRows('index'))) && !(await hasRows('kiln_blob_index'));
}

async function listColumns({ query, dialect }: Database, pattern = TABLE_PATTERN): Promise<Map<string, string[]>> {
  // In PostgreSQL, only the tables on the search path count, and a partition is read through its parent.
  const { rows } = await (dialect.name === 'postgres'
    ? sql<{ name: string; field: string }>`select relname::text as name, attname::text as field
        from pg_class join pg_attribute on attrelid = pg_class.oid
        where relname ~ ${pattern} and relkind in ('r', 'p') and not relispartition and pg_table_is_visible(pg_class.oid)
          and attnum > 0 and not attisdropped`
    : sql<{ name: string; field: string }>`select tables.name as name, columns.name as field
        from sqlite_master as tables, pragma_table_info(tables.name) as columns where tables.type = 'table'`
  ).execute(query);
  const tables = new Map<string, string[]>();
  for (const { name, field } of rows.filter((row) => new RegExp(pattern).test(row.name))) {
    tables.set(name, [...(tables.get(name) ?? []), field]);
  }
  return tables;
}

function openSingleTable(query: Kysely<unknown>, hasInline = false): BuildGridIndex {
  const inlineSize = hasInline ? sql`length(inline_blob)` : sql`null`;
  return {
    listPages: () =>
      listInPages('', async (after) => {
        const page = sql<BuildGridEntry>`select digest_hash as key, digest_hash as hash, digest_size_bytes as size,
            0 as kind, ${inlineSize} as "inlineSize"
          from "index" where digest_hash > ${after} order by digest_hash limit ${PAGE_SIZE}`;
        return (await page.execute(query)).rows;
      }),
    readInline: createInlineReader(query, 'index', 'digest_hash'),
    readChunks: async () => undefined,
  };
}

function openSplitTables(query: Kysely<unknown>, { hasKind = false, hasChunks = false }): BuildGridIndex {
  // Before there was a `kind`, a list of chunks was the only sign of a spliced blob.
  const stated = hasKind ? sql`kind` : sql`0`;
  const kind = hasChunks
    ? sql`case when ${stated} = 0 and exists (select 1 from index_blob_chunks as chunks where chunks.index_id = id)
        then ${sql.lit(BuildGridKind.SPLICED)} else ${stated} end`
    : stated;
  return {
    listPages: () =>
      listInPages(-1, async (after) => {
        const page = sql<BuildGridEntry>`select id as key, hash, size_bytes as size, ${kind} as kind,
            (select length(inline_blob) from index_blobs where index_id = id) as "inlineSize"
          from index_metadata where id > ${after} order by id limit ${PAGE_SIZE}`;
        return (await page.execute(query)).rows;
      }),
    readInline: createInlineReader(query, 'index_blobs', 'index_id'),
    async readChunks({ key }) {
      if (!hasChunks) return undefined;
      const list = sql<{
        chunks: unknown;
      }>`select chunk_digests as chunks from index_blob_chunks where index_id = ${key}`;
      const chunks = (await list.execute(query)).rows[0]?.chunks;
      return Array.isArray(chunks) ? chunks.map(String) : undefined;
    },
  };
}

function createInlineReader(query: Kysely<unknown>, table: string, keyColumn: string): BuildGridIndex['readInline'] {
  return async (entries, offset, length) => {
    const { rows } = await sql<{ key: unknown; data: Uint8Array }>`
      select ${sql.ref(keyColumn)} as key, substr(inline_blob, ${sql.lit(offset + 1)}, ${sql.lit(length)}) as data
      from ${sql.table(table)} where ${sql.ref(keyColumn)} in (${sql.join(entries.map(({ key }) => key))})`.execute(
      query,
    );
    return new Map(rows.map(({ key, data }) => [key, data]));
  };
}

async function* listInPages(
  beforeFirst: BuildGridEntry['key'],
  readPage: (after: BuildGridEntry['key']) => Promise<BuildGridEntry[]>,
): AsyncGenerator<BuildGridEntry[]> {
  for (let after = beforeFirst; ; ) {
    const page = await readPage(after);
    const last = page.at(-1);
    if (!last) return;
    yield page;
    after = last.key;
  }
}
