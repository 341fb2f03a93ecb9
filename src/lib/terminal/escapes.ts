/* Finds the escape sequences in terminal output, which change how text looks and are not themselves shown. */

export const ESCAPE = '\u001b';
const BELL = '\u0007';
const MAX_OSC_LENGTH = 2048;
const CSI_PARAMETERS = '[0-?]{0,64}';
const OSC_BODY = `[^${BELL}${ESCAPE}\\n]{0,${MAX_OSC_LENGTH}}`;

/**
 * The source of a pattern for one sequence: a CSI sequence such as a colour (capturing its parameters and its command), an
 * OSC sequence such as a hyperlink (capturing its body), a choice of character set, or a short command. Every sequence
 * has a bounded length, and none holds a newline.
 */
export const ESCAPE_SEQUENCE = `${ESCAPE}(?:\\[(${CSI_PARAMETERS})[ -/]?([@-~])|\\](${OSC_BODY})(?:${BELL}|${ESCAPE}\\\\)|[()][0-9A-Z]|[78=>])`;

const SEQUENCES = new RegExp(ESCAPE_SEQUENCE, 'g');
const INCOMPLETE_SEQUENCE = new RegExp(`${ESCAPE}(?:\\[${CSI_PARAMETERS}[ -/]?|\\]${OSC_BODY}${ESCAPE}?|[()])?$`, 'g');

/** Returns where an escape sequence starts that the end of `text` cuts off, or the length of `text` if there is none. */
export function findIncompleteEscape(text: string): number {
  INCOMPLETE_SEQUENCE.lastIndex = Math.max(0, text.length - MAX_OSC_LENGTH - 3);
  return INCOMPLETE_SEQUENCE.exec(text)?.index ?? text.length;
}

export function stripEscapes(text: string): string {
  return text.includes(ESCAPE) ? text.replace(SEQUENCES, '') : text;
}

/** Returns only the escape sequences of `text`. */
export function extractEscapes(text: string): string {
  return text.match(SEQUENCES)?.join('') ?? '';
}

/** Passes the body of each OSC sequence, such as the address of a hyperlink, through `change`. */
export function mapOscBodies(text: string, change: (body: string) => string): string {
  if (!text.includes(`${ESCAPE}]`)) return text;
  return text.replace(SEQUENCES, (whole, _parameters, _command, body?: string) =>
    body ? `${ESCAPE}]${change(body)}${whole.slice(2 + body.length)}` : whole,
  );
}

/** Terminal output as a person reads it, with a way back to the positions in the raw output. */
export class VisibleText {
  readonly raw: string;
  /** The output without its escape sequences. */
  readonly text: string;
  /** For each sequence, the index in `text` of the character that follows it. */
  readonly #positions: number[] = [];
  /** For each sequence, the total length of the sequences up to and including it. */
  readonly #skipped: number[] = [];

  constructor(raw: string) {
    this.raw = raw;
    this.text = stripEscapes(raw);
  }

  /** Returns the index in `raw` of the character at `index` in `text`. The end of `text` gives the end of `raw`. */
  toRawIndex(index: number): number {
    if (this.text.length === this.raw.length) return index;
    if (index >= this.text.length) return this.raw.length;
    if (this.#positions.length === 0) this.#locateSequences();
    let low = 0;
    for (let high = this.#positions.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((this.#positions[middle] as number) <= index) low = middle + 1;
      else high = middle;
    }
    return index + (this.#skipped[low - 1] ?? 0);
  }

  #locateSequences(): void {
    let skipped = 0;
    for (const { 0: sequence, index } of this.raw.matchAll(SEQUENCES)) {
      this.#positions.push(index - skipped);
      skipped += sequence.length;
      this.#skipped.push(skipped);
    }
  }
}
