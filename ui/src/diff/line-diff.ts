import { diffArrays } from 'diff';
import { countCommonPrefix, mapPair, type Pair, type Sides } from './sides.ts';

const CONTEXT_LINES = 3;
// These bounds keep a large diff from freezing the page.
const MAX_EDITS = 1000;
const MAX_ROWS = 400;

export interface LineRow {
  /** Each text ends with its newline, if it has one. */
  readonly texts: Sides<string>;
  readonly lines: Sides<number>;
}

/** A run of changed lines with their context. */
export interface Hunk {
  /** The number of unchanged lines between the previous hunk, or the start of the file, and this one. */
  readonly skipped: number;
  readonly rows: LineRow[];
}

export interface LineDiff {
  readonly hunks: Hunk[];
  /** False if the texts may have further differences. */
  readonly isComplete: boolean;
}

/** `firstLine` is the number of both texts' first line. `reachesEnd` is false if either is cut short of its file's end. */
export function diffLines(texts: Pair<string>, firstLine: number, reachesEnd: boolean): LineDiff {
  const allLines = mapPair(texts, (text): string[] => text.match(/[^\n]*\n|[^\n]+/g) ?? []);
  const start = Math.max(0, countCommonPrefix(allLines) - CONTEXT_LINES);
  const changes = diffArrays(allLines[0].slice(start), allLines[1].slice(start), { maxEditLength: MAX_EDITS });
  // If too many lines differ, only the first lines are compared. Those cannot need more edits than the limit.
  const end = start + MAX_EDITS / 2;
  const shownChanges = changes ?? diffArrays(allLines[0].slice(start, end), allLines[1].slice(start, end));
  const hunks = groupIntoHunks(pairLines(shownChanges, firstLine + start), firstLine - 1 + start);

  const isWhole = reachesEnd && changes !== undefined;
  // An insertion shifts one text against the other, so where they are cut they seem to differ.
  if (!isWhole && hunks.length > 1 && isChanged(hunks.at(-1)?.rows.at(-1))) hunks.pop();
  const shown: Hunk[] = [];
  let rowCount = 0;
  for (const { skipped, rows } of hunks) {
    if (rowCount + CONTEXT_LINES < MAX_ROWS) shown.push({ skipped, rows: rows.slice(0, MAX_ROWS - rowCount) });
    rowCount += rows.length;
  }
  return { hunks: shown, isComplete: isWhole && rowCount <= MAX_ROWS && shown.length === hunks.length };
}

/** Describes a change that is hard to see in the lines, if it is all that differs between two whole files. */
export function describeInvisibleChange([before, after]: Pair<string>): string | undefined {
  const isEqualWithout = (pattern: RegExp): boolean => before.replace(pattern, '') === after.replace(pattern, '');
  const verb = after.length > before.length ? 'added' : 'removed';
  if (before === '' || after === '') return undefined;
  if (isEqualWithout(/^\ufeff/)) return `Only the byte order mark differs: it was ${verb}.`;
  if (isEqualWithout(/\r(?=\n)/g)) {
    const describeEndings = (text: string): string => {
      if (!text.includes('\r\n')) return 'LF';
      return /(?<!\r)\n/.test(text) ? 'a mix of LF and CRLF' : 'CRLF';
    };
    return `Only the line endings differ: ${describeEndings(before)} before, and ${describeEndings(after)} after.`;
  }
  if (isEqualWithout(/\r?\n$/)) return `Only the final newline differs: it was ${verb}.`;
  return isEqualWithout(/\s+/g) ? 'Only whitespace differs.' : undefined;
}

function isChanged(row: LineRow | undefined): boolean {
  return row !== undefined && row.texts[0] !== row.texts[1];
}

/** Puts each added line beside a line that was removed just before it. */
function pairLines(changes: { value: string[]; added: boolean; removed: boolean }[], firstLine: number): LineRow[] {
  const rows: LineRow[] = [];
  let oldLine = firstLine;
  let newLine = firstLine;
  // The row for the next added line: the first removed line that has no added line beside it, or else a new row.
  let nextUnpaired = 0;
  for (const { value, added, removed } of changes) {
    for (const text of value) {
      if (removed) {
        rows.push({ texts: [text, undefined], lines: [oldLine++, undefined] });
      } else if (added) {
        const partner = rows[nextUnpaired];
        rows[nextUnpaired++] = { texts: [partner?.texts[0], text], lines: [partner?.lines[0], newLine++] };
      } else {
        nextUnpaired = rows.push({ texts: [text, text], lines: [oldLine++, newLine++] });
      }
    }
  }
  return rows;
}

function groupIntoHunks(rows: readonly LineRow[], skippedBefore: number): Hunk[] {
  const hunks: Hunk[] = [];
  // This is the index after the last row that is in a hunk.
  let end = 0;
  for (const [index, row] of rows.entries()) {
    if (!isChanged(row)) continue;
    const start = Math.max(end, index - CONTEXT_LINES);
    if (hunks.length === 0) hunks.push({ skipped: skippedBefore + start, rows: [] });
    else if (start > end) hunks.push({ skipped: start - end, rows: [] });
    end = index + CONTEXT_LINES + 1;
    hunks.at(-1)?.rows.push(...rows.slice(start, end));
  }
  return hunks;
}
