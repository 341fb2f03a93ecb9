const ESCAPE = '\u001b';
const MAX_LINES = 50_000;
const MAX_LINE_LENGTH = 10_000;
const MAX_COLOUR_CODES_LENGTH = 200;

/** A line's end, a return, a control sequence, a title or link, or any other escape. */
const CONTROL_SEQUENCE = new RegExp(
  `\\r*\\n|\\r+|${ESCAPE}\\[([0-?]*)[ -/]*([@-~])|${ESCAPE}\\][^\u0007${ESCAPE}\\n]*(?:\u0007|${ESCAPE}\\\\)?|${ESCAPE}[ -/]*[0-~]?`,
  'g',
);
/** The start of one of those, at the end of what has come so far. */
const INCOMPLETE_SEQUENCE = new RegExp(`${ESCAPE}(?:\\[[0-?]{0,64})?$`);

/**
 * The lines that a terminal would show, with only their colour codes left in. It follows as much of the cursor as
 * progress bars use: going up a line takes it back, and text after a return replaces the line.
 */
export class TerminalScreen {
  readonly lines = [''];
  isTruncated = false;
  /** The codes that are in force, which each new line begins with, so that it can be drawn by itself. */
  #colours = '';
  #isAtLineStart = false;
  #incomplete = '';

  write(chunk: string): void {
    const all = this.#incomplete + chunk;
    this.#incomplete = INCOMPLETE_SEQUENCE.exec(all.slice(-80))?.[0] ?? '';
    const text = all.slice(0, all.length - this.#incomplete.length);
    let at = 0;
    for (const { 0: control, 1: argument = '', 2: command, index } of text.matchAll(CONTROL_SEQUENCE)) {
      this.#print(text.slice(at, index));
      this.#applyControl(control, command, argument);
      at = index + control.length;
    }
    this.#print(text.slice(at));
    if (this.lines.length <= MAX_LINES) return;
    this.lines.splice(0, this.lines.length - MAX_LINES);
    this.isTruncated = true;
  }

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
      this.lines[this.lines.length - 1] = this.#colours;
    } else if (command === 'm' && control.length < MAX_COLOUR_CODES_LENGTH) {
      const isReset = /^0*(;|$)/.test(argument) || this.#colours.length > MAX_COLOUR_CODES_LENGTH;
      this.#colours = (isReset ? '' : this.#colours) + control;
      if (!this.#isAtLineStart) this.#print(control);
    }
  }

  #print(text: string): void {
    for (let rest = text; rest !== ''; this.#isAtLineStart = false) {
      const line = this.#isAtLineStart ? this.#colours : (this.lines.at(-1) ?? '');
      const room = text.startsWith(ESCAPE) ? rest.length : Math.max(0, MAX_LINE_LENGTH - line.length);
      this.lines[this.lines.length - 1] = line + rest.slice(0, room);
      rest = rest.slice(room);
      if (rest !== '') this.lines.push(this.#colours);
    }
  }
}
