/* Removes likely secrets from command lines, variables and logs. redact-rules.ts says what counts as one. */

import { ESCAPE, extractEscapes, mapOscBodies, stripEscapes, VisibleText } from '../../lib/terminal/escapes.ts';
import { isSecretValue, rateName } from './redact-names.ts';
import { findSecrets, MAY_HOLD_SECRET, type SecretSpan } from './redact-rules.ts';

export const REDACTED = '<REDACTED>';

/**
 * Matches the options in which Bazel wraps each word of a .bazelrc and each argument of a test, such as
 * `--default_override=1:build=` and `--test_arg=`.
 */
const WRAPPER_PREFIX = /^(?:--default_override=\d{1,9}:[\w:.-]{1,200}=)?(?:--test_arg=)?/;

/** Redacts a whole log or message. */
export function redactText(text: string): string {
  const visible = new VisibleText(text);
  return hideSecrets(visible, findSecrets(visible.text, { kind: 'text' }).spans);
}

/**
 * Redacts one argument. A secret value extends to the end of the argument. The exception is an argument with whitespace
 * before its first `=`, such as `export TOKEN=x && make`, which is taken for a script and redacted as free text.
 */
export function redactArgument(argument: string): string {
  const visible = new VisibleText(argument);
  const isScript = /\s/.test(visible.text.split('=', 1)[0] ?? '');
  return hideSecrets(visible, findSecrets(visible.text, { kind: isScript ? 'text' : 'argument' }).spans);
}

/**
 * Redacts a command line. It also handles an option whose value is the next argument, as in `--token VALUE`, even when
 * each of the two has a `WRAPPER_PREFIX`.
 */
export function redactArguments(args: readonly string[]): string[] {
  return args.map((whole, index) => {
    const previous = stripEscapes(args[index - 1] ?? '');
    // An execution log has hundreds of thousands of arguments, and most are paths that no rule can match.
    if (!previous.startsWith('--') && isPlainlyHarmless(whole)) return whole;
    const argument = whole.replace(WRAPPER_PREFIX, '');
    const option = previous.replace(WRAPPER_PREFIX, '');
    const name = /^--[\w-]+$/.test(option) && !argument.startsWith('-') ? `${option}=` : '';
    if (isPlainlyHarmless(name + argument)) return whole;
    const redacted = redactArgument(name + argument);
    // The option itself is changed only if its name is a token.
    const value = redacted.startsWith(name) ? redacted.slice(name.length) : redactArgument(argument);
    return whole.slice(0, whole.length - argument.length) + value;
  });
}

export function redactVariable(name: string, value: string): string {
  const visibleName = stripEscapes(name);
  const suspicion = rateName(visibleName);
  if (suspicion && isSecretValue({ name: visibleName, suspicion, value: stripEscapes(value) })) return REDACTED;
  return isPlainlyHarmless(value) ? value : redactText(value);
}

/**
 * Returns the raw output up to the visible index `end`, with each span replaced. The escape sequences inside a secret
 * follow its replacement, so that the text after it keeps its colour.
 */
export function hideSecrets(visible: VisibleText, spans: readonly SecretSpan[], end = visible.text.length): string {
  const { raw } = visible;
  let output = '';
  let position = 0;
  for (const span of spans) {
    const start = visible.toRawIndex(span.start);
    const next = visible.toRawIndex(span.end - 1) + 1;
    output += raw.slice(position, start) + REDACTED + extractEscapes(raw.slice(start, next));
    position = next;
  }
  // A terminal does not show the address of a hyperlink, but it is stored.
  return mapOscBodies(output + raw.slice(position, visible.toRawIndex(end)), redactText);
}

function isPlainlyHarmless(text: string): boolean {
  return !MAY_HOLD_SECRET.test(text) && !text.includes(ESCAPE);
}
