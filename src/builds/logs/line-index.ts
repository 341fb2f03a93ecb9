import { yieldIfDue } from '../../lib/async/yield.ts';
import { sliceBytes } from '../../lib/bytes.ts';
import { KiB } from '../../lib/units.ts';
import type { ByteRange } from '../../protocol/blob.ts';
import { decodeRow, detachRow, FIRST_ROW, type RowOrigin, type ScreenRow, TerminalScreen } from './screen.ts';

/** Streams a range of a log. It ends early if the log does. */
export type LogByteReader = (range: ByteRange) => AsyncIterable<Uint8Array>;

/** The cursor can always move up this many rows, which is more than a terminal's height. */
const CURSOR_REACH = 500;
const MAX_BLOCK_ROWS = 500;
const MAX_BLOCK_BYTES = 32 * KiB;
const CHUNK_SIZE = 64 * KiB;
/** A block stays in memory if its output is this many times the memory of its rows, as that of a progress bar may be. */
const MIN_KEPT_RATIO = 16;
/** These estimate the memory of an object, beyond its text. */
const BLOCK_OVERHEAD = 200;
const ROW_OVERHEAD = 150;
const RUN_OVERHEAD = 100;

/** Matches the line with which common compilers, linkers, interpreters and test frameworks begin to report an error. */
const ERROR_LINE =
  /(?:^|[:)] |- )(?:fatal |internal compiler )?error(?:\[\w+\]| [A-Z]+\d+)?:|^(?:ERROR|FATAL|FAIL|FAILED|Error|panic|e): |^Traceback \(most|^E {3}|^--- FAIL: |:\d+: Failure$|: undefined reference to |^[\w./-]+\.go:\d+:\d+: |^Exception in thread /;

/** Some consecutive rows that can no longer change. */
interface RowBlock {
  readonly origin: RowOrigin;
  /** The offset at which the row after the block began. */
  readonly end: number;
  /** The index in the log of the block's first row. */
  readonly first: number;
  readonly count: number;
  /** The rows themselves, if drawing them again would take too long. See `MIN_KEPT_RATIO`. */
  readonly kept: readonly ScreenRow[] | undefined;
}

export interface RowBatch {
  /** The index in the log of the first of `rows`. */
  readonly first: number;
  readonly rows: readonly ScreenRow[];
}

/**
 * Finds any row of a log without holding the log. It draws the log once, and keeps its last rows and the origin of each
 * block of the earlier ones. To read a block, it draws that part of the output again. The log may grow.
 */
export class LineIndex {
  readonly #blocks: RowBlock[] = [];
  readonly #screen = new TerminalScreen(FIRST_ROW, () => this.#settleRows());
  /** The number of rows that are in blocks. The later ones are on the screen, and may still change. */
  settledRows = 0;
  #settledErrorLine: number | undefined;
  #blockMemory = 0;
  readonly #readsAcrossGaps: boolean;

  /** With `readsAcrossGaps`, rows that are far apart are drawn from one long read, and not from a short read each. */
  constructor({ readsAcrossGaps = false } = {}) {
    this.#readsAcrossGaps = readsAcrossGaps;
  }

  /** The number of bytes of the log that have been drawn. */
  get size(): number {
    return this.#screen.offset;
  }

  /** An estimate of the bytes of memory that the index holds. */
  get memory(): number {
    return this.#blockMemory + estimateMemory(this.#screen.rows);
  }

  /** The rows that are not in a block, without the empty one after a final newline. */
  get lastRows(): readonly ScreenRow[] {
    const { rows } = this.#screen;
    return rows.at(-1)?.length === 0 ? rows.slice(0, -1) : rows;
  }

  get rowCount(): number {
    return this.settledRows + this.lastRows.length;
  }

  get lineCount(): number {
    const { line, length, isContinued } = this.#screen.rows.at(-1) as ScreenRow;
    return length > 0 || isContinued ? line : line - 1;
  }

  get errorLine(): number | undefined {
    return this.#settledErrorLine ?? findErrorLine(this.#screen.rows);
  }

  /** Draws the log up to the offset `end`. If this is interrupted, the next call goes on from where it stopped. */
  async extend(read: LogByteReader, end: number): Promise<void> {
    if (this.size >= end) return;
    for await (const chunk of readChunks(read, { start: this.size, end })) {
      const start = this.size;
      this.#screen.write(chunk);
      // A row's text keeps its whole chunk in memory. If a chunk leaves only a few rows, they get copies of their text.
      const { rows } = this.#screen;
      const firstDrawn = Math.max(
        0,
        rows.findLastIndex(({ offset }) => offset < start),
      );
      if (rows.length - firstDrawn < CURSOR_REACH / 10) rows.slice(firstDrawn).forEach(detachRow);
    }
  }

  /** Returns the index of the row where a line starts, or of the last row if the log has no such line. */
  async findLine(read: LogByteReader, line: number): Promise<number> {
    const block = this.#blocks.findLast(({ origin }) => origin.line < line);
    const start = block?.first ?? 0;
    // The line starts in that block or just after it, or else among the last rows.
    const end = block === this.#blocks.at(-1) ? this.rowCount : start + (block?.count ?? 0) + 1;
    for await (const { first, rows } of this.readRows(read, [{ start, end }])) {
      const index = rows.findIndex((row) => row.line >= line);
      if (index >= 0) return first + index;
    }
    return Math.max(0, this.rowCount - 1);
  }

  /** Returns the index of the row after the blocks that hold about `bytes` of output, starting with the block of `row`. */
  findBlockEnd(row: number, bytes: number): number {
    const start = this.#blocks.find(({ first, count }) => first + count > row)?.origin.offset ?? this.size;
    return this.#blocks.find(({ origin }) => origin.offset >= start + bytes)?.first ?? this.settledRows;
  }

  /** Yields the rows of `ranges`, which must be in order and must not overlap. */
  async *readRows(read: LogByteReader, ranges: readonly ByteRange[]): AsyncGenerator<RowBatch> {
    const overlaps = (first: number, count: number): ByteRange[] =>
      ranges.filter(({ start, end }) => start < first + count && end > first);
    const select = ({ first, rows }: RowBatch): RowBatch[] =>
      overlaps(first, rows.length).map(({ start, end }) => ({
        first: Math.max(start, first),
        rows: rows.slice(Math.max(0, start - first), end - first),
      }));
    const lowest = ranges[0]?.start ?? 0;
    const highest = ranges.at(-1)?.end ?? 0;
    const blocks = this.#blocks.filter(
      ({ first, count }) => first + count > lowest && first < highest && overlaps(first, count).length > 0,
    );
    for (const group of groupBlocks(blocks, this.#readsAcrossGaps))
      for await (const batch of drawBlocks(read, group)) yield* select(batch);
    yield* select({ first: this.settledRows, rows: this.lastRows });
  }

  /** Moves the oldest rows into a block. When this happens depends only on the output, so line numbers never differ. */
  #settleRows(): void {
    const { rows } = this.#screen;
    if (rows.length <= CURSOR_REACH + MAX_BLOCK_ROWS) return;
    let count = 0;
    for (let bytes = 0; count < MAX_BLOCK_ROWS && bytes < MAX_BLOCK_BYTES; count++) bytes += rows[count]?.length ?? 0;
    const settled = rows.splice(0, count);
    const { offset, style, line, isContinued } = settled[0] as ScreenRow;
    const end = (rows[0] as ScreenRow).offset;
    const memory = estimateMemory(settled);
    const kept = end - offset > MIN_KEPT_RATIO * memory ? settled : undefined;
    kept?.forEach(detachRow);
    this.#blocks.push({ origin: { offset, style, line, isContinued }, end, first: this.settledRows, count, kept });
    this.#blockMemory += BLOCK_OVERHEAD + (kept ? memory : 0);
    this.settledRows += count;
    this.#settledErrorLine ??= findErrorLine(settled);
  }
}

/** Groups the blocks that one read can draw. A block that is in memory is a group of its own. */
function groupBlocks(blocks: readonly RowBlock[], allowsGaps: boolean): RowBlock[][] {
  const groups: RowBlock[][] = [];
  for (const block of blocks) {
    const previous = groups.at(-1)?.at(-1);
    const follows = previous && (allowsGaps || previous.end === block.origin.offset);
    if (follows && !previous.kept && !block.kept) groups.at(-1)?.push(block);
    else groups.push([block]);
  }
  return groups;
}

async function* drawBlocks(read: LogByteReader, blocks: readonly RowBlock[]): AsyncGenerator<RowBatch> {
  let [block] = blocks as [RowBlock];
  if (block.kept) {
    yield { first: block.first, rows: block.kept };
    return;
  }
  let screen = new TerminalScreen(block.origin);
  let next = 1;
  let position = screen.offset;
  for await (let chunk of readChunks(read, { start: screen.offset, end: (blocks.at(-1) as RowBlock).end })) {
    while (chunk.length > 0) {
      const length = Math.min(chunk.length, block.end - position);
      // The bytes before the screen's offset are in a gap between two blocks.
      screen.write(chunk.subarray(screen.offset - position, length));
      chunk = chunk.subarray(length);
      position += length;
      if (position < block.end) break;
      screen.end();
      yield { first: block.first, rows: screen.rows.slice(0, block.count) };
      block = blocks[next++] ?? block;
      screen = new TerminalScreen(block.origin);
    }
  }
}

/** Reads in small chunks, and lets the thread's other jobs run between them. */
async function* readChunks(read: LogByteReader, range: ByteRange): AsyncGenerator<Uint8Array> {
  for await (const data of read(range)) {
    for (const chunk of sliceBytes(data, CHUNK_SIZE)) {
      yield chunk;
      await yieldIfDue();
    }
  }
}

function findErrorLine(rows: readonly ScreenRow[]): number | undefined {
  return rows.find((row) => !row.isContinued && ERROR_LINE.test(decodeRow(row)))?.line;
}

function estimateMemory(rows: readonly ScreenRow[]): number {
  return rows.reduce((sum, { length, runs }) => sum + ROW_OVERHEAD + length + runs.length * RUN_OVERHEAD, 0);
}
