const ESCAPE = '\u001b';
const MAX_LINES = 50_000;
const MAX_LINE_LENGTH = 10_000;
const MAX_CARRIED = 200;

/** A line's end, a return, a control sequence, a title or link, or any other escape. */
const CONTROL = new RegExp(
  `\\r*\\n|\\r+|${ESCAPE}\\[([0-?]*)[ -/]*([@-~])|${ESCAPE}\\][^\u0007${ESCAPE}\\n]*(?:\u0007|${ESCAPE}\\\\)?|${ESCAPE}[ -/]*[0-~]?`,
  'g',
);
/** The start of one of those, at the end of what has come so far. */
const UNFINISHED = new RegExp(`${ESCAPE}(?:\\[[0-?]{0,64})?$`);

/**
 * The lines that a terminal would show, with only their colour codes left in. It follows as much of the cursor as
 * progress bars use: going up a line takes it back, and text after a return replaces the line.
 */
export class Screen {
  readonly lines = [''];
  isCut = false;
  /** The codes that are in force, which each new line begins with, so that it can be drawn by itself. */
  #colours = '';
  #hasReturned = false;
  #held = '';

  write(more: string): void {
    const all = this.#held + more;
    this.#held = UNFINISHED.exec(all.slice(-80))?.[0] ?? '';
    const text = all.slice(0, all.length - this.#held.length);
    let at = 0;
    for (const { 0: control, 1: argument = '', 2: command, index } of text.matchAll(CONTROL)) {
      this.#print(text.slice(at, index));
      this.#obey(control, command, argument);
      at = index + control.length;
    }
    this.#print(text.slice(at));
    if (this.lines.length <= MAX_LINES) return;
    this.lines.splice(0, this.lines.length - MAX_LINES);
    this.isCut = true;
  }

  #obey(control: string, command: string | undefined, argument: string): void {
    if (control.endsWith('\n')) {
      this.lines.push(this.#colours);
      this.#hasReturned = false;
    } else if (control.startsWith('\r')) {
      this.#hasReturned = true;
    } else if (command === 'A') {
      this.lines.length = Math.max(1, this.lines.length - (Number(argument) || 1));
      this.#hasReturned = true;
    } else if (command === 'K' && (this.#hasReturned || argument === '2')) {
      this.lines[this.lines.length - 1] = this.#colours;
    } else if (command === 'm' && control.length < MAX_CARRIED) {
      const isReset = /^0*(;|$)/.test(argument) || this.#colours.length > MAX_CARRIED;
      this.#colours = (isReset ? '' : this.#colours) + control;
      if (!this.#hasReturned) this.#print(control);
    }
  }

  #print(text: string): void {
    for (let rest = text; rest !== ''; this.#hasReturned = false) {
      const line = this.#hasReturned ? this.#colours : (this.lines.at(-1) ?? '');
      const room = text.startsWith(ESCAPE) ? rest.length : Math.max(0, MAX_LINE_LENGTH - line.length);
      this.lines[this.lines.length - 1] = line + rest.slice(0, room);
      rest = rest.slice(room);
      if (rest !== '') this.lines.push(this.#colours);
    }
  }
}
