import { redactText } from '../events/redact.ts';
import { decodeLogText } from '../execution-log/log-text.ts';

const MAX_LENGTH = 300;
/** A long text is redacted up to this length before it is cut, because the rules would not recognize half of a secret. */
const MAX_REDACTED_LENGTH = 4096;

/** Returns a field of an event as a text of bounded length, which is empty if the field is not a string. */
export function readProfileText(value: unknown): string {
  if (typeof value !== 'string') return '';
  const isShort = value.length <= MAX_LENGTH;
  // Only a text that has one of these characters can have been encoded twice, which `decodeLogText` undoes.
  if (isShort && !/[\u00c2-\u00f4]/.test(value)) return value;
  const text = isShort ? value : `${redactText(value.slice(0, MAX_REDACTED_LENGTH)).slice(0, MAX_LENGTH - 1)}…`;
  // The copy also frees the long string, which a slice would keep in memory.
  const bytes = Buffer.from(text);
  return decodeLogText({ bytes, start: 0, end: bytes.length });
}
