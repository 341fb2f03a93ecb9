import { asBuffer } from '../../lib/bytes.ts';
import { ESCAPE, ESCAPE_SEQUENCE, findIncompleteEscape } from '../../lib/terminal/escapes.ts';
import { applyStyleCodes } from './text-style.ts';
import type { TextStyle } from './views.ts';

/** A line that has more bytes or more styles than these continues in another row. */
const MAX_ROW_BYTES = 2000;
const MAX_ROW_RUNS = 200;
const MAX_UTF8_CONTINUATION_BYTES = 3;

const CONTROL = new RegExp(`[\\n\\r\\x07\\x08]|${ESCAPE_SEQUENCE}|${ESCAPE}`, 'g');
const NOT_ASCII = /[\x80-\xff]/;

/** The state in which a row began. A new screen that is given the output from `offset` on draws the same rows. */
export interface RowOrigin {
  readonly offset: number;
  readonly style: TextStyle | undefined;
  readonly line: number;
  readonly isContinued: boolean;
}

/** A stretch of a row that has one style. `bytes` holds one byte of UTF-8 in each character. */
export interface StyledRun {
  bytes: string;
  readonly style: TextStyle | undefined;
}

export interface ScreenRow extends RowOrigin {
  runs: StyledRun[];
  /** The number of bytes in `runs`. */
  length: number;
}

export const FIRST_ROW: RowOrigin = { offset: 0, style: undefined, line: 1, isContinued: false };

/**
 * A minimal terminal emulator, which turns raw output into the rows that a terminal would show, however the output is cut
 * into chunks. It handles just the cursor movement that progress bars use: moving up deletes lines, and text after a
 * carriage return replaces the line.
 */
export class TerminalScreen {
  /** The rows that the cursor can reach. There is always one. The owner may remove rows from the start. */
  readonly rows: ScreenRow[];
  /** The offset of the next byte to write. */
  offset: number;
  readonly #onNewRow: () => void;
  #style: TextStyle | undefined;
  /** Whether the cursor has moved back to the start of the last line, so that the next text replaces that line. */
  #isAtLineStart = false;
  /** The start of an escape sequence that the next chunk may complete. */
  #incomplete = '';

  constructor(origin: RowOrigin, onNewRow: () => void = () => {}) {
    this.rows = [createRow(origin)];
    this.offset = origin.offset;
    this.#style = origin.style;
    this.#onNewRow = onNewRow;
  }

  write(chunk: Uint8Array): void {
    const text = this.#incomplete + asBuffer(chunk).toString('latin1');
    const start = this.offset - this.#incomplete.length;
    const complete = findIncompleteEscape(text);
    this.#incomplete = text.slice(complete);
    this.offset += chunk.length;
    this.#draw(text.slice(0, complete), start);
  }

  /** Draws what was held back as the possible start of an escape sequence. */
  end(): void {
    this.#draw(this.#incomplete, this.offset - this.#incomplete.length);
    this.#incomplete = '';
  }

  get #row(): ScreenRow {
    return this.rows[this.rows.length - 1] as ScreenRow;
  }

  #draw(text: string, offset: number): void {
    let position = 0;
    for (const { 0: control, 1: parameters = '', 2: command, index } of text.matchAll(CONTROL)) {
      if (index > position) this.#print(text.slice(position, index), offset + position);
      position = index + control.length;
      if (control === '\n') this.#addRow(offset + position, false);
      else if (control === '\r') this.#isAtLineStart = true;
      else if (control === '\b') this.#eraseCharacter();
      else if (command) this.#runCommand(command, parameters);
    }
    if (position < text.length) this.#print(text.slice(position), offset + position);
  }

  /** Handles the CSI commands m (set style), A and F (cursor up), G (go to column) and K (erase in line). */
  #runCommand(command: string, parameters: string): void {
    if (command === 'm') {
      this.#style = applyStyleCodes(this.#style, parameters);
    } else if (command === 'A' || command === 'F') {
      const line = this.#row.line - (Number(parameters) || 1);
      while (this.rows.length > 1 && this.#row.line > line) this.rows.pop();
      this.#isAtLineStart = true;
    } else if (command === 'G' && Number(parameters) <= 1) {
      this.#isAtLineStart = true;
    } else if (command === 'K' && (this.#isAtLineStart || parameters === '2')) {
      // The parameter 2 erases the whole line. Any other is honoured only at the start of a line.
      this.#eraseLine();
    }
  }

  #print(bytes: string, offset: number): void {
    if (this.#isAtLineStart) this.#eraseLine();
    for (let position = 0; position < bytes.length; ) {
      const row = this.#row;
      const last = row.runs[row.runs.length - 1];
      const isSameRun = last !== undefined && last.style === this.#style;
      let end = position + Math.max(0, isSameRun || row.runs.length < MAX_ROW_RUNS ? MAX_ROW_BYTES - row.length : 0);
      // A row does not end inside a character.
      const limit = position + MAX_ROW_BYTES + MAX_UTF8_CONTINUATION_BYTES - row.length;
      while (end < limit && isContinuationByte(bytes, end)) end++;
      const part = bytes.slice(position, end);
      if (isSameRun) last.bytes += part;
      else if (part !== '') row.runs.push({ bytes: part, style: this.#style });
      row.length += part.length;
      position += part.length;
      if (position < bytes.length) this.#addRow(offset + position, true);
    }
  }

  #addRow(offset: number, isContinued: boolean): void {
    const line = this.#row.line + (isContinued ? 0 : 1);
    this.rows.push(createRow({ offset, style: this.#style, line, isContinued }));
    this.#isAtLineStart = false;
    this.#onNewRow();
  }

  #eraseLine(): void {
    while (this.rows.length > 1 && this.#row.isContinued) this.rows.pop();
    this.#row.runs = [];
    this.#row.length = 0;
    this.#isAtLineStart = false;
  }

  #eraseCharacter(): void {
    const row = this.#row;
    const last = row.runs.at(-1);
    if (!last || this.#isAtLineStart) return;
    let end = last.bytes.length - 1;
    while (end > 0 && isContinuationByte(last.bytes, end)) end--;
    row.length -= last.bytes.length - end;
    last.bytes = last.bytes.slice(0, end);
    if (end === 0) row.runs.pop();
  }
}

export function decodeRun({ bytes }: StyledRun): string {
  return NOT_ASCII.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

export function decodeRow({ runs }: ScreenRow): string {
  return runs.length === 1 ? decodeRun(runs[0] as StyledRun) : runs.map(decodeRun).join('');
}

/** Gives a row its own copy of its text. In V8, a slice of a string keeps the whole string in memory. */
export function detachRow({ runs }: ScreenRow): void {
  for (const run of runs) run.bytes = Buffer.from(run.bytes, 'latin1').toString('latin1');
}

function createRow({ offset, style, line, isContinued }: RowOrigin): ScreenRow {
  return { offset, style, line, isContinued, runs: [], length: 0 };
}

function isContinuationByte(bytes: string, index: number): boolean {
  return (bytes.charCodeAt(index) & 0xc0) === 0x80;
}
