import { Composer, type CST, type Document, type LineCounter, Parser, YAMLParseError } from 'yaml';

/** Thrown to stop reading a file that would take too long. */
export class YamlTooComplexError extends Error {}

const MAX_DEPTH = 200;
/** Each takes up to a kilobyte of memory. */
const MAX_TOKENS = 400_000;

/** The library recurses for each level, and V8 ends the whole process if it has no stack left to compile a pattern. */
class BoundedParser extends Parser {
  #tokens = 0;

  override next(lexeme: string): Generator<CST.Token, void> {
    if (this.stack.length > MAX_DEPTH) throw new YamlTooComplexError(`it is nested more than ${MAX_DEPTH} deep`);
    if (++this.#tokens > MAX_TOKENS) throw new YamlTooComplexError(`it has more than ${MAX_TOKENS} tokens`);
    return super.next(lexeme);
  }
}

/** A file's one document, in which every scalar is text. Its errors do not quote the line, which may hold a password. */
export function parseBoundedYaml(text: string, lines: LineCounter): Document.Parsed {
  const tokens = new BoundedParser(lines.addNewLine).parse(text);
  const [first, second] = new Composer({ schema: 'failsafe', uniqueKeys: false }).compose(tokens, true, text.length);
  const document = first as Document.Parsed;
  if (second) {
    const [start, end] = second.range;
    document.errors.push(new YAMLParseError([start, end], 'MULTIPLE_DOCS', 'the file has multiple documents'));
  }
  return document;
}
