import { Code, KilnError } from '../../lib/errors.ts';
import type { LineIndex, LogByteReader } from './line-index.ts';
import { decodeRow, type ScreenRow } from './screen.ts';

/** Every match is counted, but only the places of this many are kept. */
const MAX_PLACED_MATCHES = 100_000;

/** Finds a text in consecutive rows, ignoring case, also where a match spans two rows of one long line. */
export class RowMatcher {
  readonly #needle: string;
  /** The end of the line so far, in which a match may have begun. */
  carry: string;

  constructor(search: string, carry = '') {
    this.#needle = foldCase(search);
    this.carry = carry;
  }

  /** Calls `found` with the column of each match that ends in the row. It is negative if the match began before it. */
  scan(row: ScreenRow, found: (column: number) => void): void {
    const carry = row.isContinued ? this.carry : '';
    const text = carry + foldCase(decodeRow(row));
    const { length } = this.#needle;
    let end = 0;
    for (let at = text.indexOf(this.#needle); at >= 0; at = text.indexOf(this.#needle, end)) {
      found(at - carry.length);
      end = at + length;
    }
    this.carry = text.slice(Math.max(end, text.length - length + 1));
  }
}

export interface LogMatches {
  count: number;
  /** The row in which each of the first matches ends, and its column there. */
  readonly rows: number[];
  readonly columns: number[];
}

/** One search of a log. It remembers what it found in the rows that cannot change, so it reads each of them once. */
export class LineSearch {
  readonly #search: string;
  readonly #settled: LogMatches = { count: 0, rows: [], columns: [] };
  #searchedRows = 0;
  #carry = '';

  constructor(search: string) {
    this.#search = search;
  }

  /** An estimate of the bytes of memory that the search holds. */
  get memory(): number {
    return 16 * this.#settled.rows.length;
  }

  /** Searches about `maxBytes` more of the rows that cannot change. Returns true if none of those is left. */
  async advance(index: LineIndex, read: LogByteReader, maxBytes: number): Promise<boolean> {
    const matcher = new RowMatcher(this.#search, this.#carry);
    const range = { start: this.#searchedRows, end: index.findBlockEnd(this.#searchedRows, maxBytes) };
    for await (const { first, rows } of index.readRows(read, [range])) {
      addMatches(this.#settled, matcher, first, rows);
      this.#searchedRows = first + rows.length;
      this.#carry = matcher.carry;
    }
    if (this.#searchedRows < range.end) throw new KilnError(Code.NOT_FOUND, 'a part of the log has expired');
    return this.#searchedRows === index.settledRows;
  }

  /** Returns the matches in all of the log's rows. `advance` must have returned true since the index last grew. */
  getMatches(index: LineIndex): LogMatches {
    const matcher = new RowMatcher(this.#search, this.#carry);
    const { count, rows, columns } = this.#settled;
    const matches = { count, rows: [...rows], columns: [...columns] };
    addMatches(matches, matcher, index.settledRows, index.lastRows);
    return matches;
  }
}

function addMatches(matches: LogMatches, matcher: RowMatcher, first: number, rows: readonly ScreenRow[]): void {
  let index = first;
  const add = (column: number): void => {
    if (++matches.count > MAX_PLACED_MATCHES) return;
    matches.rows.push(index);
    matches.columns.push(column);
  };
  for (const row of rows) {
    matcher.scan(row, add);
    index++;
  }
}

/** Lowers the case of a text and keeps its length. `İ` would become two characters, and `Σ` depends on its place. */
function foldCase(text: string): string {
  return /[İΣς]/.test(text) ? text.replaceAll('İ', 'i').replace(/[Σς]/g, 'σ').toLowerCase() : text.toLowerCase();
}
