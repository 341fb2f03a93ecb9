import { redactText } from '../events/redact.ts';
import type { TestCaseMessage } from './views.ts';

const MAX_NAME_LENGTH = 500;
const MAX_SUMMARY_LENGTH = 300;
const MAX_DETAIL_LENGTH = 8000;
/** Text is redacted before it is truncated, and with this much to spare, so that no secret is cut in two and missed. */
export const MAX_RAW_TEXT_LENGTH = 3 * MAX_DETAIL_LENGTH;

/** XML cannot hold the escape character, so frameworks write it as `&#27;`, as `#x1B` or as U+FFFD. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: the pattern is there to find control characters
const COLOUR_CODE = /(?:\x1b|&#0*(?:27|x0*1b);|#x1b|\ufffd)\[[\d;]{0,40}[mK]/gi;
/**
 * googletest drops the escape character. Only the commonest codes are matched, and neither text such as `rate(x[30m])` nor
 * a code that a message quotes, as Python's `repr` does.
 */
const BARE_COLOUR_CODE = /(?<!\\(?:x1[bB]|u001[bB]|033|e))\[(?:[01];)?(?:[39][0-7]|[01])m(?!\])/g;
// biome-ignore lint/suspicious/noControlCharactersInRegex: the pattern is there to find control characters
const CONTROL_CHARACTER = /[\0-\x08\x0b-\x1f\x7f]/g;
/** Go's tools give every failure one of these messages, and put the reason in the element's text. */
const EMPTY_MESSAGE = /^(?:failed|skipped|error)?$/i;
const GO_PROGRESS_LINE = /^[ \t]*(?:=== (?:RUN|PAUSE|CONT|NAME)|--- (?:FAIL|SKIP):) .*$/gm;

export function toCaseName(raw: string): string {
  return truncate(toOneLine(clean(raw.slice(0, 4 * MAX_NAME_LENGTH))), MAX_NAME_LENGTH);
}

/** Appends a suite's `name` attribute to the path of the suite around it. A path that is at its limit stays as it is. */
export function extendSuitePath(path = '', rawName = ''): string {
  if (path.length > MAX_NAME_LENGTH) return path;
  return truncate([path, toCaseName(rawName)].filter(Boolean).join(' / '), MAX_NAME_LENGTH);
}

/** Makes a message from the `message` attribute and the text of a `failure`, `error` or `skipped` element. */
export function toCaseMessage(rawAttribute: string, rawText: string): TestCaseMessage | undefined {
  const attribute = clean(rawAttribute).trim();
  const text = clean(rawText)
    .replace(/^\s*\n/, '')
    .trimEnd();
  if (attribute === '' && text === '') return undefined;
  const isInformative = !EMPTY_MESSAGE.test(attribute);
  const summary = toOneLine(isInformative ? attribute : text.replace(GO_PROGRESS_LINE, '')) || attribute;
  // googletest and JUnit repeat the message in the text, and pytest repeats it with a prefix on each line.
  const isRepeated = text.slice(0, MAX_DETAIL_LENGTH).includes(attribute.split('\n', 1)[0] ?? '');
  const detail = isInformative && !isRepeated ? `${attribute}\n\n${text}`.trimEnd() : text || attribute;
  return { summary: truncate(summary, MAX_SUMMARY_LENGTH), detail: truncate(detail, MAX_DETAIL_LENGTH) };
}

function clean(raw: string): string {
  const text = raw
    .slice(0, MAX_RAW_TEXT_LENGTH)
    .replace(COLOUR_CODE, '')
    .replace(BARE_COLOUR_CODE, '')
    .replace(/\r\n?/g, '\n');
  return redactText(text).replace(CONTROL_CHARACTER, '\ufffd');
}

function toOneLine(text: string): string {
  return text.replace(/\s+/g, ' ').trim();
}

/** Copying through a buffer replaces a surrogate pair that was cut in two, and frees the longer string. */
function truncate(text: string, length: number): string {
  return text.length > length ? `${Buffer.from(text.slice(0, length))}…` : text;
}
