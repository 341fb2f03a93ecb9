import { Composer, type CST, type Document, type LineCounter, Parser, YAMLParseError } from 'yaml';

/** Stops the reading of a file that would take too much time or memory. The message says which limit it passed. */
export class YamlTooComplexError extends Error {}

const MAX_DEPTH = 200;
/** A parsed token takes up to a kilobyte of memory. */
const MAX_TOKENS = 400_000;

/**
 * A parser with limits on nesting and on tokens. The `yaml` library recurses once for each level, and V8 aborts the
 * whole process if it runs out of stack while compiling a regular expression, so catching the overflow is not enough.
 */
class BoundedParser extends Parser {
  #tokens = 0;

  override next(lexeme: string): Generator<CST.Token, void> {
    if (this.stack.length > MAX_DEPTH) throw new YamlTooComplexError(`it is nested more than ${MAX_DEPTH} deep`);
    if (++this.#tokens > MAX_TOKENS) throw new YamlTooComplexError(`it has more than ${MAX_TOKENS} tokens`);
    return super.next(lexeme);
  }
}

/**
 * Parses a file that must hold one YAML document, leaving every scalar a string. Syntax errors are in the document's
 * `errors`, and do not quote the source line, which may hold a password. Throws `YamlTooComplexError` at a limit.
 */
export function parseBoundedYaml(text: string, lines: LineCounter): Document.Parsed {
  const tokens = new BoundedParser(lines.addNewLine).parse(text);
  // Duplicate keys are not errors here, because `YamlSource` reports them as notices and uses the last value.
  const composer = new Composer({ schema: 'failsafe', uniqueKeys: false });
  const yieldsDocumentIfEmpty = true;
  const [first, second] = composer.compose(tokens, yieldsDocumentIfEmpty, text.length);
  const document = first as Document.Parsed;
  if (second) {
    const [start, end] = second.range;
    document.errors.push(new YAMLParseError([start, end], 'MULTIPLE_DOCS', 'the file has multiple documents'));
  }
  return document;
}
