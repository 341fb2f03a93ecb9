import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { DamageError } from '../checksums.ts';

/*
 * A minimal reader for LMDB files as the `lmdb` package wrote them for the store's previous format: data version 2,
 * 64-bit, little-endian. The package itself is unsuitable. It does not expose a value's file offset, which the format
 * upgrade needs to truncate the file as it goes, and it crashes with SIGBUS on a damaged file.
 */

const MAGIC = 0xbeefc0de;
const DATA_VERSION = 2;
const PAGE_SIZES = [4096, 8192, 16384, 32768, 65536];

/* A page header's length, the offsets of two of its fields, and the flags that give a page's type. */
const PAGE_HEADER = 24;
const PAGE_FLAGS = 18;
const PAGE_POINTERS_LENGTH = 20;
const BRANCH_PAGE = 1;
const LEAF_PAGE = 2;

/*
 * A node's header holds the data's length (u32), flags (u16) and the key's length (u16). On a branch page, the first
 * six bytes hold the child's page number instead. The key follows, and then the data or its overflow page's number.
 */
const NODE_HEADER = 8;
const DATA_ON_OVERFLOW_PAGE = 1;

/* The offsets within a table descriptor (LMDB's `MDB_db`), and its length. A meta page holds two descriptors. */
const TABLE_ENTRIES = 32;
const TABLE_ROOT = 40;
const TABLE_LENGTH = 48;

/* The offsets within a meta page of its two descriptors and its transaction id, and the length that is read of it. */
const META_FREE_TABLE = PAGE_HEADER + 24;
const META_MAIN_TABLE = META_FREE_TABLE + TABLE_LENGTH;
const META_TRANSACTION = META_MAIN_TABLE + TABLE_LENGTH + 8;
const META_LENGTH = META_TRANSACTION + 8;

const MAX_DEPTH = 32;
const CACHED_PAGES = 8192;

/** A range of bytes in the file. */
export interface LmdbExtent {
  readonly offset: number;
  readonly length: number;
}

export interface LmdbTable {
  readonly root: number;
  readonly entries: number;
}

export interface LmdbRow {
  readonly key: Buffer;
  readonly value: LmdbExtent;
}

interface Page {
  readonly number: number;
  readonly bytes: Buffer;
  readonly isLeaf: boolean;
  readonly nodeCount: number;
}

/** A read-only LMDB file. A malformed file causes a `DamageError`, which `rows` reports and the other methods throw. */
export class LmdbFile implements Disposable {
  readonly size: number;
  readonly #fd: number;
  readonly #pages = new LRUCache<number, Page>({ max: CACHED_PAGES, memoMethod: (number) => this.#readPage(number) });
  #pageSize = 0;

  constructor(path: string) {
    this.#fd = openSync(path, 'r');
    this.size = fstatSync(this.#fd).size;
  }

  /** Returns a table as of the last transaction, or undefined if it has no rows. */
  openTable(name: string): LmdbTable | undefined {
    const main = parseTable(this.#readNewestMeta().subarray(META_MAIN_TABLE));
    const rows = main ? [...this.rows(main, rethrow)] : [];
    const row = rows.find(({ key }) => key.toString().replace(/\0$/, '') === name);
    return row && parseTable(this.read(row.value));
  }

  /** Yields the rows in order. A page that cannot be read is reported, and the rows beneath it are skipped. */
  *rows({ root }: LmdbTable, onDamage: (error: DamageError) => void): Generator<LmdbRow> {
    const unvisited = [{ number: root, depth: 0 }];
    for (let next = unvisited.pop(); next; next = unvisited.pop()) {
      let rows: LmdbRow[] = [];
      try {
        if (next.depth > MAX_DEPTH) throw new DamageError('its pages form a loop');
        const page = this.#pages.memo(next.number);
        const indexes = Array.from({ length: page.nodeCount }, (_, index) => index);
        const depth = next.depth + 1;
        if (page.isLeaf) rows = indexes.map((index) => this.#readRow(page, index));
        else unvisited.push(...indexes.reverse().map((index) => ({ number: readChildPageNumber(page, index), depth })));
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        onDamage(error);
      }
      yield* rows;
    }
  }

  find({ root }: LmdbTable, key: Buffer): LmdbExtent | undefined {
    let page = this.#pages.memo(root);
    for (let depth = 0; !page.isLeaf; depth++) {
      if (depth > MAX_DEPTH) throw new DamageError('its pages form a loop');
      page = this.#pages.memo(readChildPageNumber(page, findFloorNode(page, key)));
    }
    const row = this.#readRow(page, findFloorNode(page, key));
    return row.key.equals(key) ? row.value : undefined;
  }

  read({ offset, length }: LmdbExtent): Buffer {
    if (offset + length > this.size) throw new DamageError('the index is truncated');
    const bytes = Buffer.allocUnsafe(length);
    if (readSync(this.#fd, bytes, 0, length, offset) < length) throw new DamageError('the index is truncated');
    return bytes;
  }

  [Symbol.dispose](): void {
    closeSync(this.#fd);
  }

  /**
   * The first two pages are meta pages, which transactions overwrite alternately. Each records the page size, in the
   * first field of its free table's descriptor. The second page's offset is the page size, which is not known yet, so
   * every possible size is tried.
   */
  #readNewestMeta(): Buffer {
    const [newest] = [0, ...PAGE_SIZES]
      .filter((offset) => offset + META_LENGTH <= this.size)
      .map((offset) => ({ offset, meta: this.read({ offset, length: META_LENGTH }) }))
      .filter(({ offset, meta }) => isMeta(meta) && (offset === 0 || offset === meta.readUInt32LE(META_FREE_TABLE)))
      .sort((a, b) => readNumber(b.meta, META_TRANSACTION) - readNumber(a.meta, META_TRANSACTION));
    if (!newest) throw new DamageError('the index has no valid meta page');
    this.#pageSize = newest.meta.readUInt32LE(META_FREE_TABLE);
    return newest.meta;
  }

  #readPage(number: number): Page {
    const bytes = this.read({ offset: number * this.#pageSize, length: this.#pageSize });
    const kind = bytes.readUInt16LE(PAGE_FLAGS) & (BRANCH_PAGE | LEAF_PAGE);
    // The header is followed by a two-byte pointer to each node.
    const nodeCount = bytes.readUInt16LE(PAGE_POINTERS_LENGTH) >> 1;
    const hasNodes = nodeCount > 0 && PAGE_HEADER + 2 * nodeCount <= bytes.length;
    if (readNumber(bytes, 0) !== number || (kind !== BRANCH_PAGE && kind !== LEAF_PAGE) || !hasNodes) {
      throw new DamageError(`page ${number} of the index is malformed`);
    }
    return { number, bytes, isLeaf: kind === LEAF_PAGE, nodeCount };
  }

  #readRow(page: Page, index: number): LmdbRow {
    const { bytes, number } = page;
    const { at, key } = locateNode(page, index);
    const dataAt = at + NODE_HEADER + key.length;
    const length = bytes.readUInt32LE(at);
    const isOverflow = (bytes.readUInt16LE(at + 4) & DATA_ON_OVERFLOW_PAGE) !== 0 && dataAt + 8 <= bytes.length;
    const offset = isOverflow
      ? readNumber(bytes, dataAt) * this.#pageSize + PAGE_HEADER
      : number * this.#pageSize + dataAt;
    return { key, value: { offset, length } };
  }
}

function rethrow(error: DamageError): never {
  throw error;
}

function readNumber(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

function isMeta(page: Buffer): boolean {
  const isLmdb = page.readUInt32LE(PAGE_HEADER) === MAGIC && page.readUInt16LE(PAGE_HEADER + 4) === DATA_VERSION;
  return isLmdb && PAGE_SIZES.includes(page.readUInt32LE(META_FREE_TABLE));
}

function parseTable(descriptor: Buffer): LmdbTable | undefined {
  if (descriptor.length < TABLE_LENGTH) throw new DamageError('a table descriptor is malformed');
  const entries = readNumber(descriptor, TABLE_ENTRIES);
  return entries > 0 ? { root: readNumber(descriptor, TABLE_ROOT), entries } : undefined;
}

function locateNode({ bytes, number }: Page, index: number): { at: number; key: Buffer } {
  const at = PAGE_HEADER + bytes.readUInt16LE(PAGE_HEADER + 2 * index);
  if (at + NODE_HEADER > bytes.length) throw new DamageError(`page ${number} of the index is malformed`);
  return { at, key: bytes.subarray(at + NODE_HEADER, at + NODE_HEADER + bytes.readUInt16LE(at + 6)) };
}

function readChildPageNumber(page: Page, index: number): number {
  return page.bytes.readUIntLE(locateNode(page, index).at, 6);
}

/** Returns the last node whose key is at most `key`, or the first node. */
function findFloorNode(page: Page, key: Buffer): number {
  let low = 0;
  let high = page.nodeCount - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (locateNode(page, middle).key.compare(key) <= 0) low = middle;
    else high = middle - 1;
  }
  return low;
}
