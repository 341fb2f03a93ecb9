import { isUtf8 } from 'node:buffer';
import type { ByteSpan } from '../../protocol/wire/field-cursor.ts';

/** Each character from U+00C0 to U+00FF starts with this byte, and a text that was encoded twice has one of them. */
const LATIN1_LETTER_PREFIX = 0xc3;

/**
 * Decodes a string of the log. Bazel 7 and 8 encode each byte of a UTF-8 text as if it were a Latin-1 character, so that
 * `ï` arrives as `Ã¯`, and this undoes that. Invalid UTF-8 is accepted, since one odd name should not cost the whole log.
 */
export function decodeLogText({ bytes, start, end }: ByteSpan): string {
  const text = bytes.toString(undefined, start, end);
  if (text.length === end - start || /[\u0100-\uffff]/.test(text)) return text;
  const original = Buffer.from(text, 'latin1');
  return isUtf8(original) ? original.toString() : text;
}

export function mayBeEncodedTwice({ bytes, start, end }: ByteSpan): boolean {
  for (let at = start; at < end; at++) if (bytes[at] === LATIN1_LETTER_PREFIX) return true;
  return false;
}
