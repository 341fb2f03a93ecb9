/** As in Python's `surrogateescape`, a byte that is not UTF-8 becomes this plus its value. Valid text has no such code. */
const ESCAPE_BASE = 0xdc00;
/** Text seldom has more control characters than this share of its bytes. Random data has about a tenth. */
const MAX_CONTROL_SHARE = 0.02;
/** These are tab, line feed, form feed, carriage return and escape. */
const TEXT_CONTROLS = [9, 10, 12, 13, 27];

const strictDecoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
const lenientDecoder = new TextDecoder('utf-8', { ignoreBOM: true });

export function isBinary(bytes: Uint8Array): boolean {
  if (bytes.includes(0)) return true;
  let controls = 0;
  for (const byte of bytes) if (byte < 32 && !TEXT_CONTROLS.includes(byte)) controls++;
  return controls > 1 + bytes.length * MAX_CONTROL_SHARE;
}

/** Decodes UTF-8, keeping a byte order mark and each invalid byte, so that different bytes always give different text. */
export function decodeLosslessly(bytes: Uint8Array): string {
  try {
    return strictDecoder.decode(bytes);
  } catch {
    let text = '';
    let validFrom = 0;
    for (let at = 0; at < bytes.length; ) {
      const length = measureSequence(bytes, at);
      if (length === 0) {
        if (validFrom < at) text += lenientDecoder.decode(bytes.subarray(validFrom, at));
        text += String.fromCharCode(ESCAPE_BASE + (bytes[at] as number));
        validFrom = at + 1;
      }
      at += length || 1;
    }
    return text + lenientDecoder.decode(bytes.subarray(validFrom));
  }
}

/** Returns a name for a character that cannot be seen, such as `CR`, `U+200B` or, for an invalid byte, `\xE9`. */
export function nameCharacter(character: string): string {
  const code = character.codePointAt(0) ?? 0;
  const toHex = (value: number, digits: number): string => value.toString(16).toUpperCase().padStart(digits, '0');
  if (code >= ESCAPE_BASE + 0x80 && code <= ESCAPE_BASE + 0xff) return `\\x${toHex(code - ESCAPE_BASE, 2)}`;
  const names: Record<string, string> = { '\t': 'TAB', '\n': 'LF', '\r': 'CR', '\ufeff': 'BOM' };
  return names[character] ?? `U+${toHex(code, 4)}`;
}

/** Returns the length of the UTF-8 sequence at an offset, or 0 if it is not valid. */
function measureSequence(bytes: Uint8Array, at: number): number {
  const first = bytes[at] as number;
  if (first < 0x80) return 1;
  if (first < 0xc2 || first > 0xf4) return 0;
  // The first byte has a leading 1 bit for each byte of the sequence.
  const length = Math.clz32(~first << 24);
  let code = first & (0x7f >> length);
  for (let index = 1; index < length; index++) {
    const byte = bytes[at + index] ?? 0;
    if ((byte & 0xc0) !== 0x80) return 0;
    code = (code << 6) | (byte & 0x3f);
  }
  const isOverlong = (length === 3 && code < 0x800) || (length === 4 && code < 0x10000);
  const isSurrogate = code >= 0xd800 && code <= 0xdfff;
  return isOverlong || isSurrogate || code > 0x10ffff ? 0 : length;
}
