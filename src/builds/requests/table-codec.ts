import { yieldIfDue } from '../../lib/async/yield.ts';
import { asBuffer, sliceBytes } from '../../lib/bytes.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { KiB, MiB } from '../../lib/units.ts';
import { REQUEST_COLUMN_NAMES, type RequestColumnName, RequestTable } from './table.ts';
import { TextPool } from './text-pool.ts';

/*
 * The format of a compacted request log, which holds a build's cache requests by column. The log is a sequence of zstd
 * frames, each stored in its own database row. The first frame is a `TableHeader` in JSON. The others hold the bytes of the
 * table's interned strings (its `TextPool`), their offsets and then each column, little-endian, in slices of at most
 * `TABLE_FRAME_SIZE`.
 */

export interface TableHeader {
  readonly format: number;
  readonly rows: number;
  /** The number of columns. Logs from before the column `execution` do not give it. */
  readonly columns?: number;
  /** The number of interned strings. `textBytes` is their total size. */
  readonly texts: number;
  readonly textBytes: number;
  /** The ids of the journal chunks (batches of requests) that the log includes, so that none is replayed twice. */
  readonly chunks: string[];
}

/** Returns a log's frame by its number, or undefined if it has been removed. */
export type TableFrameSource = (number: number) => Promise<Uint8Array | undefined>;

const FORMAT = 1;
const ORIGINAL_COLUMN_COUNT = REQUEST_COLUMN_NAMES.indexOf('execution');
export const TABLE_FRAME_SIZE = 512 * KiB;
const MAX_HEADER_SIZE = 64 * MiB;

export function* encodeRequestTable(table: RequestTable): Generator<Uint8Array> {
  const { length: rows, texts, chunkIds } = table;
  const [textBytes] = texts.parts;
  const header: TableHeader = {
    format: FORMAT,
    rows,
    columns: REQUEST_COLUMN_NAMES.length,
    texts: texts.count,
    textBytes: textBytes.length,
    chunks: [...chunkIds],
  };
  yield compress(Buffer.from(JSON.stringify(header)));
  for (const slice of sliceTable(table, REQUEST_COLUMN_NAMES)) yield compress(slice);
}

export async function readTableHeader(readFrame: TableFrameSource): Promise<TableHeader | undefined> {
  const first = await readFrame(0);
  if (!first) return undefined;
  const header: TableHeader = JSON.parse(asBuffer(decompress(first, MAX_HEADER_SIZE)).toString());
  if (header.format !== FORMAT) {
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      "a newer Kiln wrote this build's request log; upgrade this server to read it",
    );
  }
  return header;
}

/** Lists the columns that a log holds. The others are read as zeros. */
export function listStoredColumns({ columns = ORIGINAL_COLUMN_COUNT }: TableHeader): RequestColumnName[] {
  return REQUEST_COLUMN_NAMES.slice(0, columns);
}

/** Decodes a whole log. Resolves to undefined if a frame is missing. */
export async function decodeRequestTable(readFrame: TableFrameSource): Promise<RequestTable | undefined> {
  const header = await readTableHeader(readFrame);
  if (!header) return undefined;
  const table = new RequestTable(
    header.rows,
    new TextPool(new Uint8Array(header.textBytes), new Uint32Array(header.texts + 1)),
  );
  for (const id of header.chunks) table.chunkIds.add(id);
  // `sliceTable` takes the length of the texts from the last offset, but the offsets are stored after the texts. So set
  // that one offset from the header first.
  const [, textOffsets] = table.texts.parts;
  textOffsets[header.texts] = header.textBytes;
  let number = 1;
  for (const slice of [...sliceTable(table, listStoredColumns(header))]) {
    const frame = await readFrame(number++);
    if (!frame) return undefined;
    slice.set(decompress(frame, slice.length));
    await yieldIfDue();
  }
  return table;
}

/** Yields views of the table's memory in the stored order. The encoder reads them, and the decoder fills them. */
function* sliceTable({ texts, columns, length }: RequestTable, names: RequestColumnName[]): Generator<Uint8Array> {
  for (const array of [...texts.parts, ...names.map((name) => columns[name].subarray(0, length))]) {
    yield* sliceBytes(new Uint8Array(array.buffer, array.byteOffset, array.byteLength), TABLE_FRAME_SIZE);
  }
}
