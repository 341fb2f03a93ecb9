const ESCAPE = '\u001b';
const MAX_LINES = 50_000;
const MAX_LINE_LENGTH = 10_000;
const MAX_COLOUR_CODES_LENGTH = 200;

/**
 * Matches a newline, a carriage return, a CSI sequence (capturing its parameters and its command), an OSC sequence such
 * as a window title or a hyperlink, or any other escape sequence.
 */
const CONTROL_SEQUENCE = new RegExp(
  `\\r*\\n|\\r+|${ESCAPE}\\[([0-?]*)[ -/]*([@-~])|${ESCAPE}\\][^\u0007${ESCAPE}\\n]*(?:\u0007|${ESCAPE}\\\\)?|${ESCAPE}[ -/]*[0-~]?`,
  'g',
);
/** Matches an escape or a CSI sequence that is cut off at the end of a chunk. */
const INCOMPLETE_SEQUENCE = new RegExp(`${ESCAPE}(?:\\[[0-?]{0,64})?$`);

/**
 * A minimal terminal emulator. It turns raw output into the lines that a terminal would show, keeping only the colour
 * codes. It handles just the cursor movement that progress bars use: moving up deletes lines, and text after a carriage
 * return replaces the line. Only the last MAX_LINES lines are kept, and very long lines are wrapped.
 */
export class TerminalScreen {
  readonly lines = [''];
  /** Whether lines are missing from the start. */
  isTruncated = false;
  /** The active colour codes. Each new line starts with them, so that it can be rendered on its own. */
  #colours = '';
  /** Whether the cursor has moved back to the start of the last line, so that the next text replaces that line. */
  #isAtLineStart = false;
  /** The start of an escape sequence that the next chunk will complete. */
  #incomplete = '';

  write(chunk: string): void {
    const all = this.#incomplete + chunk;
    // INCOMPLETE_SEQUENCE matches at most 66 characters, so only the end of the text is searched.
    this.#incomplete = INCOMPLETE_SEQUENCE.exec(all.slice(-80))?.[0] ?? '';
    const text = all.slice(0, all.length - this.#incomplete.length);
    let position = 0;
    for (const { 0: control, 1: argument = '', 2: command, index } of text.matchAll(CONTROL_SEQUENCE)) {
      this.#print(text.slice(position, index));
      this.#applyControl(control, command, argument);
      position = index + control.length;
    }
    this.#print(text.slice(position));
    if (this.lines.length <= MAX_LINES) return;
    this.lines.splice(0, this.lines.length - MAX_LINES);
    this.isTruncated = true;
  }

  /** Handles the CSI commands A (cursor up), K (erase in line) and m (set colours), and drops all others. */
  #applyControl(control: string, command: string | undefined, argument: string): void {
    if (control.endsWith('\n')) {
      this.lines.push(this.#colours);
      this.#isAtLineStart = false;
    } else if (control.startsWith('\r')) {
      this.#isAtLineStart = true;
    } else if (command === 'A') {
      this.lines.length = Math.max(1, this.lines.length - (Number(argument) || 1));
      this.#isAtLineStart = true;
    } else if (command === 'K' && (this.#isAtLineStart || argument === '2')) {
      // The argument 2 erases the whole line. Any other is honoured only at the start of a line.
      this.lines[this.lines.length - 1] = this.#colours;
    } else if (command === 'm' && control.length < MAX_COLOUR_CODES_LENGTH) {
      // A first parameter of 0, or none, resets the colours. They are also reset if their codes have grown too long.
      const isReset = /^0*(;|$)/.test(argument) || this.#colours.length > MAX_COLOUR_CODES_LENGTH;
      this.#colours = (isReset ? '' : this.#colours) + control;
      // At the start of a line, `#print` writes the current colours by itself.
      if (!this.#isAtLineStart) this.#print(control);
    }
  }

  #print(text: string): void {
    for (let rest = text; rest !== ''; this.#isAtLineStart = false) {
      const line = this.#isAtLineStart ? this.#colours : (this.lines.at(-1) ?? '');
      // `text` is either plain text or exactly one colour code, which is never split across lines.
      const room = text.startsWith(ESCAPE) ? rest.length : Math.max(0, MAX_LINE_LENGTH - line.length);
      this.lines[this.lines.length - 1] = line + rest.slice(0, room);
      rest = rest.slice(room);
      if (rest !== '') this.lines.push(this.#colours);
    }
  }
}
