import { yieldIfDue } from '../../lib/async/yield.ts';
import { copyBytes, sliceBytes } from '../../lib/bytes.ts';
import { decompressExactly } from '../../lib/compression/zstd.ts';
import { isActionRequest, REQUEST_COLUMN_NAMES, REQUEST_COLUMN_TYPES, RequestTable } from './table.ts';
import {
  listStoredColumns,
  readTableHeader,
  TABLE_FRAME_SIZE,
  type TableFrameSource,
  type TableHeader,
} from './table-codec.ts';
import { TextPool } from './text-pool.ts';

/**
 * Decodes only the requests about actions from a compacted log, whose format is in table-codec.ts. It reads one column at
 * a time, so the whole log is never in memory. Resolves to undefined if a frame is missing.
 */
export async function decodeActionTable(readFrame: TableFrameSource): Promise<RequestTable | undefined> {
  const header = await readTableHeader(readFrame);
  if (!header) return undefined;
  const firstFrames = locateArrays(header);
  const read = (name: string, array: ArrayBufferView): Promise<boolean> =>
    fillArray(readFrame, firstFrames.get(name) as number, array);
  const kinds = new Uint8Array(header.rows);
  const starts = new Uint32Array(header.texts + 1);
  if (!(await read('kind', kinds)) || !(await read('starts', starts))) return undefined;
  const rows: number[] = [];
  for (let row = 0; row < kinds.length; row++) if (isActionRequest(kinds[row] as number)) rows.push(row);

  const { columns } = new RequestTable(rows.length);
  const scratch = new ArrayBuffer(Float64Array.BYTES_PER_ELEMENT * header.rows);
  for (const name of listStoredColumns(header)) {
    const all = new REQUEST_COLUMN_TYPES[name](scratch, 0, header.rows);
    if (!(await read(name, all))) return undefined;
    const column = columns[name];
    for (let at = 0; at < rows.length; at++) column[at] = all[rows[at] as number] as number;
  }
  const textColumns = Object.values(columns).filter((column) => column instanceof Uint32Array);
  const texts = await readTexts(readFrame, starts, renumberTexts(textColumns, header.texts));
  if (!texts) return undefined;
  const table = new RequestTable(0, texts);
  table.length = rows.length;
  Object.assign(table.columns, columns);
  for (const id of header.chunks) table.chunkIds.add(id);
  return table;
}

/** Returns the number of the first frame of the texts' offsets, as `starts`, and of each column. */
function locateArrays({ rows, texts, textBytes }: TableHeader): Map<string, number> {
  const countFrames = (bytes: number): number => Math.ceil(bytes / TABLE_FRAME_SIZE);
  let next = 1 + countFrames(textBytes);
  const firstFrames = new Map([['starts', next]]);
  next += countFrames(Uint32Array.BYTES_PER_ELEMENT * (texts + 1));
  for (const name of REQUEST_COLUMN_NAMES) {
    firstFrames.set(name, next);
    next += countFrames(REQUEST_COLUMN_TYPES[name].BYTES_PER_ELEMENT * rows);
  }
  return firstFrames;
}

async function fillArray(readFrame: TableFrameSource, firstFrame: number, array: ArrayBufferView): Promise<boolean> {
  let number = firstFrame;
  for (const slice of sliceBytes(new Uint8Array(array.buffer, 0, array.byteLength), TABLE_FRAME_SIZE)) {
    const frame = await readFrame(number++);
    if (!frame) return false;
    slice.set(decompressExactly(frame, slice.length));
    await yieldIfDue();
  }
  return true;
}

/** Numbers the texts that the columns use from 0, in their order. Returns the old id of each. */
function renumberTexts(columns: readonly Uint32Array[], textCount: number): number[] {
  const newIds = new Uint32Array(textCount);
  for (const column of columns) for (let row = 0; row < column.length; row++) newIds[column[row] as number] = 1;
  // The empty string keeps the id 0.
  newIds[0] = 0;
  const oldIds = [0];
  for (let id = 1; id < textCount; id++) if (newIds[id]) newIds[id] = oldIds.push(id) - 1;
  for (const column of columns) {
    for (let row = 0; row < column.length; row++) column[row] = newIds[column[row] as number] as number;
  }
  return oldIds;
}

/** Reads the texts that have these ids, which must be in ascending order. */
async function readTexts(
  readFrame: TableFrameSource,
  starts: Uint32Array,
  ids: number[],
): Promise<TextPool | undefined> {
  const getStart = (id: number): number => starts[id] as number;
  const bytes = new Uint8Array(ids.reduce((sum, id) => sum + getStart(id + 1) - getStart(id), 0));
  const newStarts = new Uint32Array(ids.length + 1);
  let slice: Uint8Array = new Uint8Array(0);
  let sliceStart = 0;
  let filled = 0;
  for (const [newId, id] of ids.entries()) {
    // A text may continue in the next frame.
    for (let at = getStart(id); at < getStart(id + 1); ) {
      if (at >= sliceStart + slice.length) {
        sliceStart = at - (at % TABLE_FRAME_SIZE);
        const frame = await readFrame(1 + sliceStart / TABLE_FRAME_SIZE);
        if (!frame) return undefined;
        slice = decompressExactly(frame, Math.min(TABLE_FRAME_SIZE, getStart(starts.length - 1) - sliceStart));
        await yieldIfDue();
      }
      const end = Math.min(getStart(id + 1), sliceStart + slice.length);
      copyBytes(slice, at - sliceStart, end - sliceStart, bytes, filled);
      filled += end - at;
      at = end;
    }
    newStarts[newId + 1] = filled;
  }
  return new TextPool(bytes, newStarts);
}
