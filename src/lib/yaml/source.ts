import { type Alias, isAlias, isMap, isScalar, isSeq, LineCounter, type Node, visit, type YAMLMap } from 'yaml';
import { quote } from '../errors.ts';
import { formatSize, MiB } from '../units.ts';
import { parseBoundedYaml, YamlTooComplexError } from './document.ts';
import { redactSecrets, suggestName, type YamlProblem } from './problems.ts';

/** One key of a mapping, with its value. */
export interface MappingEntry {
  /** The key's text, respelled with the dialect's separator unless the caller asked for it verbatim. */
  readonly name: string;
  readonly key: Node;
  /** This is undefined if the value is missing or null. */
  readonly value: Node | undefined;
}

/** The rules that differ between file formats, such as server configs and workflow files. */
export interface YamlDialect {
  /** Separates the words of a key in messages. A file may use either character. */
  readonly separator: '-' | '_';
  /** Whether tags such as `!read-file` may read this machine's files and environment. Untrusted files must not. */
  readonly allowsExpansion: boolean;
  /** Which `<<` merge takes precedence when a mapping has several that set the same key. */
  readonly winningMerge: 'first' | 'last';
}

export const CONFIG_DIALECT: YamlDialect = { separator: '-', allowsExpansion: true, winningMerge: 'first' };

/** The offset at which to report a problem that has no place of its own in the file. */
export const FILE_START = 0;

// These two bound what aliases expand to, since a small file can nest them into an exponentially large value.
const MAX_RESOLVE_STEPS = 200_000;
const MAX_EXPANDED_LENGTH = 16 * MiB;
/** Undefined aliases are reported only up to this many errors, since each costs a search for the closest anchor. */
const MAX_UNDEFINED_ALIASES = 20;
const MAX_SUGGESTED_ANCHORS = 200;
const MAX_MERGE_DEPTH = 32;

/**
 * A parsed YAML file, which collects the problems that schema types find in it. Every scalar stays a string until a
 * type reads it. The constructor, `resolve` and `entries` throw `YamlTooComplexError` at a limit.
 */
export class YamlSource {
  /** This is undefined if the file is empty or has a syntax error. */
  readonly root: Node | undefined;
  readonly dialect: YamlDialect;
  readonly #text: string;
  readonly #lines = new LineCounter();
  readonly #aliasTargets = new Map<Alias, Node>();
  readonly #problems = new Map<string, YamlProblem>();
  #errorCount = 0;
  #steps = 0;
  #expandedLength = 0;

  constructor(text: string, dialect = CONFIG_DIALECT) {
    this.dialect = dialect;
    this.#text = text;
    const document = parseBoundedYaml(text, this.#lines);
    const [syntaxError] = document.errors;
    // Only the first syntax error is reported, since later ones mostly follow from it.
    if (syntaxError) this.#reportSyntaxError(syntaxError.pos[0], syntaxError.code, syntaxError.message);
    this.root = syntaxError ? undefined : (document.contents ?? undefined);
    if (this.root) this.#linkAliases(this.root);
  }

  /** The problems so far, without duplicates, in the file's order. */
  get problems(): YamlProblem[] {
    return [...this.#problems.values()].sort((a, b) => a.line - b.line || a.column - b.column);
  }

  /** Compare this before and after reading a value to tell whether the value had an error. */
  get errorCount(): number {
    return this.#errorCount;
  }

  /** Records a problem at a node or an offset. It returns undefined, so a reader can fail with `return report(...)`. */
  report(at: Node | number, rawMessage: string, severity: YamlProblem['severity'] = 'error'): undefined {
    const offset = typeof at === 'number' ? at : this.#findOffset(at);
    const { line, col } = this.#lines.linePos(offset);
    // The text before and after the problem shows whether it is inside a secret, which the message must not quote.
    const message = redactSecrets(
      rawMessage,
      this.#text.slice(Math.max(0, offset - 200), offset),
      this.#text.slice(offset, offset + 500),
    );
    this.#problems.set(`${line} ${col} ${message}`, {
      severity,
      line: Math.max(line, 1),
      column: Math.max(col, 1),
      message,
    });
    if (severity === 'error') this.#errorCount++;
    return undefined;
  }

  /** Counts an error without a message, for another use of a value whose error has been reported already. */
  countError(): undefined {
    this.#errorCount++;
    return undefined;
  }

  /** Returns the node itself, or an alias's target if it has one. Each call counts towards the expansion limits. */
  resolve(node: Node): Node | undefined {
    if (++this.#steps > MAX_RESOLVE_STEPS)
      throw new YamlTooComplexError(`its aliases expand to more than ${MAX_RESOLVE_STEPS} values`);
    // An alias with no anchor was reported by `#linkAliases`.
    const target = isAlias(node) ? (this.#aliasTargets.get(node) ?? this.countError()) : node;
    if (isScalar(target)) this.#expandedLength += String(target.value).length;
    if (this.#expandedLength > MAX_EXPANDED_LENGTH)
      throw new YamlTooComplexError(`its aliases expand to more than ${formatSize(MAX_EXPANDED_LENGTH)}`);
    return target;
  }

  /** Returns what `resolve` does, for a second look at a node. It counts towards no limit and adds no error. */
  peek(node: Node): Node | undefined {
    return isAlias(node) ? this.#aliasTargets.get(node) : node;
  }

  normalizeKey(key: string): string {
    return key.replace(/[-_]/g, this.dialect.separator);
  }

  /** Returns a mapping's entries by name, including those of its `<<` merges. The mapping's own entries win. */
  entries(map: YAMLMap, { verbatim = false, depth = 0 } = {}): Map<string, MappingEntry> {
    if (depth > MAX_MERGE_DEPTH) throw new YamlTooComplexError('its << merges are nested too deeply, or are circular');
    const entries = new Map<string, MappingEntry>();
    const merged: MappingEntry[][] = [];
    for (const pair of map.items) {
      const key = this.resolve(pair.key as Node);
      const value = (pair.value ?? undefined) as Node | undefined;
      if (!isScalar(key)) {
        this.report(key ?? map, 'expected a name as the key');
      } else if (key.value === '<<' && value) {
        const entries = this.#resolveMerge(value).flatMap((other) => [
          ...this.entries(other, { verbatim, depth: depth + 1 }).values(),
        ]);
        if (this.dialect.winningMerge === 'first') merged.push(entries);
        else merged.unshift(entries);
      } else {
        const name = verbatim ? String(key.value) : this.normalizeKey(String(key.value));
        if (entries.has(name)) this.report(key, `${quote(name)} is given twice; the last value is used`, 'notice');
        entries.set(name, { name, key, value: value && isYamlNull(value) ? undefined : value });
      }
    }
    for (const entry of merged.flat()) if (!entries.has(entry.name)) entries.set(entry.name, entry);
    return entries;
  }

  #resolveMerge(value: Node): YAMLMap[] {
    const target = this.resolve(value);
    const nodes = isSeq(target) ? target.items.map((item) => this.resolve(item as Node)) : [target];
    return nodes.flatMap((node) => {
      if (isMap(node)) return [node];
      if (node) this.report(value, 'expected a mapping or a list of mappings after <<');
      return [];
    });
  }

  /** Finds each alias's target, which is the last anchor of that name before it. */
  #linkAliases(root: Node): void {
    const anchors = new Map<string, Node>();
    visit(root, {
      Node: (_, node) => {
        if (!isAlias(node)) {
          if (node.anchor) anchors.set(node.anchor, node);
          return;
        }
        const target = anchors.get(node.source);
        if (target) {
          this.#aliasTargets.set(node, target);
        } else if (/^\W/.test(node.source)) {
          this.report(node, 'YAML reads a value that starts with * as an alias; put it in quotes');
        } else if (this.#errorCount < MAX_UNDEFINED_ALIASES) {
          const suggestion = suggestName(node.source, [...anchors.keys()].slice(0, MAX_SUGGESTED_ANCHORS));
          this.report(node, `no anchor &${node.source.slice(0, 100)} comes before this; ${suggestion}`);
        }
      },
    });
  }

  /** Reports a syntax error, naming its cause if that is a common mistake which the parser's message would hide. */
  #reportSyntaxError(offset: number, code: string, message: string): void {
    // The parser often fails on a later line than the one with the tab.
    const tab = this.#text.search(/^ *\t+ *\S/m);
    const isCausedByTab =
      tab >= 0 && (code === 'TAB_AS_INDENT' || this.#lines.linePos(tab).line <= this.#lines.linePos(offset).line);
    if (isCausedByTab) {
      this.report(this.#text.indexOf('\t', tab), 'YAML cannot be indented with tabs; use spaces');
    } else if (/(?:^|\n)[^#\n]*\u00a0/.test(this.#text)) {
      this.report(this.#text.search(/\u00a0/), 'this is a no-break space; use a plain one');
    } else if (/^\*(\s|$|[,\]])/.test(this.#text.slice(offset))) {
      this.report(offset, 'a lone * must be in quotes');
    } else if (/^```/m.test(this.#text)) {
      this.report(this.#text.search(/^```/m), 'this line is a Markdown code fence, not YAML; remove it');
    } else if (/[\u2018-\u201f]/.test(this.#text.split('\n')[this.#lines.linePos(offset).line - 1] ?? '')) {
      this.report(offset, 'not valid YAML: this line has curly quotes, which YAML does not take for quotes');
    } else {
      // Cut off any source text that the parser quotes, since it may be a secret.
      this.report(offset, `not valid YAML: ${message.split(/: ["']/)[0]}`);
    }
  }

  /** Returns where to report a node. A tagged mapping starts on the line after its tag, but users look for the tag. */
  #findOffset({ range, tag }: Node): number {
    const start = range?.[0] ?? 0;
    const tagAt = tag ? this.#text.lastIndexOf(tag, start) : -1;
    return tagAt < 0 ? start : tagAt;
  }
}

/** Parses `text` and runs `read` on it. `file` is the result of `read`, or undefined if any problem is an error. */
export function readYaml<T>(
  text: string,
  dialect: YamlDialect,
  read: (source: YamlSource) => T | undefined,
): { file: T | undefined; problems: readonly YamlProblem[] } {
  // This empty source collects the problem if the constructor throws for the real text.
  let source = new YamlSource('');
  try {
    source = new YamlSource(text, dialect);
    const file = read(source);
    return { file: source.errorCount === 0 ? file : undefined, problems: source.problems };
  } catch (error) {
    // A RangeError is a stack overflow, from aliases that are chained thousands deep.
    if (!(error instanceof YamlTooComplexError || error instanceof RangeError)) throw error;
    const reason = error.name === 'RangeError' ? 'it is nested too deeply' : error.message;
    source.report(FILE_START, `the file is too complex: ${reason} (this limit is fixed, so simplify the file)`);
    return { file: undefined, problems: source.problems };
  }
}

/** Whether a node is one of YAML's spellings of null, which the parser leaves as strings. */
export function isYamlNull(node: Node): boolean {
  return isScalar(node) && !node.tag && node.type === 'PLAIN' && /^(|~|null|Null|NULL)$/.test(String(node.value));
}
