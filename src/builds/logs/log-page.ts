import type { ByteRange } from '../../protocol/blob.ts';
import type { LineIndex, LogByteReader, RowBatch } from './line-index.ts';
import { type LogMatches, RowMatcher } from './line-search.ts';
import { decodeRow, decodeRun, type ScreenRow } from './screen.ts';
import type { LogPage, LogQuery, LogRow, LogSpan } from './views.ts';

/** This is a few screens, so that the browser can fetch the next page before the reader gets to it. */
const PAGE_ROWS = 190;

/** A range of rows, from `start` up to `end`. */
type RowRange = ByteRange;

interface Highlight {
  readonly start: number;
  readonly end: number;
  readonly match: LogSpan['match'];
}

/** Reads the page of a log that `query` asks for. `matches` are those of its search, if it has one. */
export async function readLogPage(
  index: LineIndex,
  read: LogByteReader,
  query: LogQuery,
  matches: LogMatches | undefined,
): Promise<LogPage> {
  const { position, context } = query;
  const { rowCount, lineCount, errorLine } = index;
  const listed =
    matches && context !== undefined ? listRowsNear(matches.rows, context, rowCount) : [{ start: 0, end: rowCount }];
  const total = countRowsBefore(listed, rowCount);
  const currentIndex = Math.min(query.match, (matches?.rows.length ?? 0) - 1);
  const current = { row: matches?.rows[currentIndex], column: matches?.columns[currentIndex] };

  const findWanted = async (): Promise<number> => {
    if ('row' in position) return position.row;
    if ('line' in position) return countRowsBefore(listed, await index.findLine(read, position.line));
    if (position.at === 'end') return total;
    return countRowsBefore(
      listed,
      position.at === 'match' ? (current.row ?? 0) : await index.findLine(read, errorLine ?? 1),
    );
  };
  const focus = Math.max(0, Math.min(await findWanted(), total - 1));
  const first = Math.max(0, Math.min(focus - PAGE_ROWS / 2, total - PAGE_ROWS));

  const batches: RowBatch[] = [];
  for await (const batch of index.readRows(read, sliceRanges(listed, first, first + PAGE_ROWS))) batches.push(batch);
  const shown = batches.flatMap((batch) => batch.rows.map((row, offset) => ({ row, at: batch.first + offset })));
  const highlights = matches ? findHighlights(shown, query.search, current) : [];
  const gapEnds = new Set(listed.slice(1).map(({ start }) => start));
  const rows = shown.map(
    ({ row, at }, offset): LogRow => ({
      line: row.line,
      isContinued: row.isContinued || undefined,
      followsGap: gapEnds.has(at) || undefined,
      spans: toSpans(row, highlights[offset] ?? []),
    }),
  );
  const found = matches && { matches: matches.count, reachableMatches: matches.rows.length };
  return { rows, first, focus, total, lines: lineCount, errorLine, ...found };
}

function listRowsNear(rows: readonly number[], context: number, rowCount: number): RowRange[] {
  const ranges: { start: number; end: number }[] = [];
  for (const row of rows) {
    const last = ranges.at(-1);
    const end = Math.min(rowCount, row + context + 1);
    if (last && row - context <= last.end) last.end = end;
    else ranges.push({ start: Math.max(0, row - context), end });
  }
  return ranges;
}

function countRowsBefore(ranges: readonly RowRange[], row: number): number {
  return ranges.reduce((sum, { start, end }) => sum + Math.max(0, Math.min(end, row) - start), 0);
}

/** Returns the ranges that hold the listed rows from index `from` up to `to`. */
function sliceRanges(ranges: readonly RowRange[], from: number, to: number): RowRange[] {
  const sliced: RowRange[] = [];
  let before = 0;
  for (const { start, end } of ranges) {
    const part = { start: start + Math.max(0, from - before), end: Math.min(end, start + to - before) };
    if (part.start < part.end) sliced.push(part);
    before += end - start;
  }
  return sliced;
}

/** Returns the matches in each row, in order. They are found again here, since the search keeps only the first ones. */
function findHighlights(
  shown: readonly { row: ScreenRow; at: number }[],
  search: string,
  current: { row: number | undefined; column: number | undefined },
): Highlight[][] {
  const highlights = shown.map((): Highlight[] => []);
  const matcher = new RowMatcher(search);
  for (const [index, { row, at }] of shown.entries()) {
    if (shown[index - 1]?.at !== at - 1) matcher.carry = '';
    matcher.scan(row, (column) => {
      const match = at === current.row && column === current.column ? 'current' : 'other';
      // A match that began in an earlier row is marked there too.
      for (let target = index, start = column; ; start += decodeRow(shown[--target]?.row ?? row).length) {
        highlights[target]?.push({ start, end: start + search.length, match });
        if (start >= 0) break;
      }
    });
  }
  return highlights;
}

/** Cuts a row wherever its style changes, and wherever a match starts or ends. */
function toSpans({ runs }: ScreenRow, highlights: readonly Highlight[]): LogSpan[] {
  const spans: LogSpan[] = [];
  let column = 0;
  let next = 0;
  for (const run of runs) {
    for (let text = decodeRun(run); text !== ''; ) {
      const highlight = highlights[next];
      const isInside = highlight !== undefined && highlight.start <= column;
      const length = Math.min(text.length, ((isInside ? highlight.end : highlight?.start) ?? Infinity) - column);
      spans.push({ text: text.slice(0, length), style: run.style, match: isInside ? highlight.match : undefined });
      text = text.slice(length);
      column += length;
      if (column === highlight?.end) next++;
    }
  }
  return spans;
}
