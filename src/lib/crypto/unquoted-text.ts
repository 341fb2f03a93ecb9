/** Shells add these characters when they quote text, and programs add them when they wrap or indent it. */
const QUOTING = `\\'"$ \t\r\n`;
const QUOTING_PATTERN = /[\\'"$ \t\r\n]/g;
/** For each byte, 1 if it is kept and 0 if it is quoting. */
const IS_KEPT = Uint8Array.from({ length: 256 }, (_, byte) => Number(!QUOTING.includes(String.fromCharCode(byte))));

export function removeQuoting(text: string): string {
  return text.replace(QUOTING_PATTERN, '');
}

/**
 * Text without its quotes, backslashes, dollar signs and white space, with a way back to the positions in the original.
 * A secret reads the same here however often it has been quoted, and wherever its line has been wrapped.
 */
export class UnquotedText {
  readonly text: Buffer;
  readonly #original: Buffer;
  /** For each byte of `text`, its index in the original. Most text has no secret, and never needs this. */
  #positions: Uint32Array | undefined;

  constructor(original: Buffer) {
    const text = Buffer.allocUnsafe(original.length);
    let length = 0;
    for (let at = 0; at < original.length; at++) {
      const byte = original[at] as number;
      text[length] = byte;
      length += IS_KEPT[byte] as number;
    }
    this.text = text.subarray(0, length);
    this.#original = original;
  }

  toOriginalIndex(index: number): number {
    this.#positions ??= this.#locateBytes();
    return this.#positions[index] as number;
  }

  #locateBytes(): Uint32Array {
    const positions = new Uint32Array(this.text.length);
    for (let at = 0, length = 0; length < positions.length; at++) {
      positions[length] = at;
      length += IS_KEPT[this.#original[at] as number] as number;
    }
    return positions;
  }
}
