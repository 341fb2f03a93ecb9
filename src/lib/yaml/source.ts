import { type Alias, isAlias, isMap, isScalar, isSeq, LineCounter, type Node, visit, type YAMLMap } from 'yaml';
import { quote } from '../errors.ts';
import { formatSize, MiB } from '../units.ts';
import { parseBoundedYaml, YamlTooComplexError } from './document.ts';
import { redactSecrets, suggestName, type YamlProblem } from './problems.ts';

export interface MappingEntry {
  /** With the dialect's separator, unless it was asked for verbatim. */
  readonly name: string;
  readonly key: Node;
  readonly value: Node | undefined;
}

/** What differs between the kinds of file. */
export interface YamlDialect {
  /** Between the words of a key, in messages. A file may have either. */
  readonly separator: '-' | '_';
  /** Whether tags may bring in this machine's files and variables. */
  readonly allowsExpansion: boolean;
  /** Which of several `<<` keys in one mapping wins. */
  readonly winningMerge: 'first' | 'last';
}

export const CONFIG_DIALECT: YamlDialect = { separator: '-', allowsExpansion: true, winningMerge: 'first' };

const MAX_RESOLVE_STEPS = 200_000;
const MAX_EXPANDED_LENGTH = 16 * MiB;
/** Each costs a search for the nearest name. */
const MAX_UNDEFINED_ALIASES = 20;
const MAX_MERGE_DEPTH = 32;

/** A parsed YAML file, and the problems that are found in it. Every scalar is text until a type reads it. */
export class YamlSource {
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
    // What a parser says after its first error is mostly the echo of it.
    if (syntaxError) this.#reportSyntaxError(syntaxError.pos[0], syntaxError.code, syntaxError.message);
    this.root = syntaxError ? undefined : (document.contents ?? undefined);
    if (this.root) this.#linkAliases(this.root);
  }

  get problems(): YamlProblem[] {
    return [...this.#problems.values()].sort((a, b) => a.line - b.line || a.column - b.column);
  }

  /** Rises with each error, so a reader can tell whether what it has just read is sound. */
  get errorCount(): number {
    return this.#errorCount;
  }

  report(at: Node | number, rawMessage: string, severity: YamlProblem['severity'] = 'error'): undefined {
    const offset = typeof at === 'number' ? at : this.#findOffset(at);
    const { line, col } = this.#lines.linePos(offset);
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

  /** Counts as an error one that has been reported already. */
  countError(): undefined {
    this.#errorCount++;
    return undefined;
  }

  /** What an alias stands for; undefined if nothing. Each call is a step towards the bound on reading. */
  resolve(node: Node): Node | undefined {
    if (++this.#steps > MAX_RESOLVE_STEPS)
      throw new YamlTooComplexError(`its aliases expand to more than ${MAX_RESOLVE_STEPS} values`);
    const target = isAlias(node) ? (this.#aliasTargets.get(node) ?? this.countError()) : node;
    if (isScalar(target)) this.#expandedLength += String(target.value).length;
    if (this.#expandedLength > MAX_EXPANDED_LENGTH)
      throw new YamlTooComplexError(`its aliases expand to more than ${formatSize(MAX_EXPANDED_LENGTH)}`);
    return target;
  }

  normalizeKey(key: string): string {
    return key.replace(/[-_]/g, this.dialect.separator);
  }

  /** A mapping's entries by name, with those of its `<<` merges behind its own. */
  entries(map: YAMLMap, { verbatim = false, depth = 0 } = {}): Map<string, MappingEntry> {
    if (depth > MAX_MERGE_DEPTH) throw new YamlTooComplexError('its << merges go too deep, or in a circle');
    const own = new Map<string, MappingEntry>();
    const merged: MappingEntry[][] = [];
    for (const pair of map.items) {
      const [key, value] = [this.resolve(pair.key as Node), (pair.value ?? undefined) as Node | undefined];
      if (!isScalar(key)) {
        this.report(key ?? map, 'expected a name as the key');
      } else if (key.value === '<<' && value) {
        const more = this.#resolveMerge(value).flatMap((other) => [
          ...this.entries(other, { verbatim, depth: depth + 1 }).values(),
        ]);
        merged[this.dialect.winningMerge === 'first' ? 'push' : 'unshift'](more);
      } else {
        const name = verbatim ? String(key.value) : this.normalizeKey(String(key.value));
        if (own.has(name)) this.report(key, `${quote(name)} is given twice; the last counts`, 'notice');
        own.set(name, { name, key, value: value && isYamlNull(value) ? undefined : value });
      }
    }
    for (const entry of merged.flat()) if (!own.has(entry.name)) own.set(entry.name, entry);
    return own;
  }

  #resolveMerge(value: Node): YAMLMap[] {
    const target = this.resolve(value);
    const nodes = isSeq(target) ? target.items.map((item) => this.resolve(item as Node)) : [target];
    return nodes.flatMap((node) => (isMap(node) ? node : ((node && this.report(value, '<< takes mappings')) ?? [])));
  }

  #linkAliases(root: Node): void {
    const anchors = new Map<string, Node>();
    visit(root, {
      Node: (_, node) => {
        if (!isAlias(node)) return void (node.anchor && anchors.set(node.anchor, node));
        const target = anchors.get(node.source);
        if (target) this.#aliasTargets.set(node, target);
        else if (this.#errorCount < MAX_UNDEFINED_ALIASES) {
          const known = [...anchors.keys()].slice(0, 200);
          this.report(
            node,
            `no anchor &${node.source.slice(0, 100)} comes before this; ${suggestName(node.source, known)}`,
          );
        }
        return undefined;
      },
    });
  }

  /** A parser often stumbles a line after the tab that is to blame. */
  #reportSyntaxError(offset: number, code: string, message: string): void {
    const tab = this.#text.search(/^ *\t+ *\S/m);
    const isCausedByTab =
      tab >= 0 && (code === 'TAB_AS_INDENT' || this.#lines.linePos(tab).line <= this.#lines.linePos(offset).line);
    if (isCausedByTab) this.report(this.#text.indexOf('\t', tab), 'YAML cannot be indented with tabs; use spaces');
    else if (/(?:^|\n)[^#\n]*\u00a0/.test(this.#text))
      this.report(this.#text.search(/\u00a0/), 'this is a no-break space; use a plain one');
    else if (/^\*(\s|$|[,\]])/.test(this.#text.slice(offset))) this.report(offset, 'a lone * must be in quotes');
    else this.report(offset, `not valid YAML: ${message.split(/: ["']/)[0]}`);
  }

  /** A tagged mapping starts on the line after its tag, and the tag is what a reader looks for. */
  #findOffset({ range, tag }: Node): number {
    const start = range?.[0] ?? 0;
    const tagAt = tag ? this.#text.lastIndexOf(tag, start) : -1;
    return tagAt < 0 ? start : tagAt;
  }
}

/** Gives what `read` makes of a file, unless the file has an error. */
export function readYaml<T>(
  text: string,
  dialect: YamlDialect,
  read: (source: YamlSource) => T | undefined,
): { file: T | undefined; problems: readonly YamlProblem[] } {
  let source = new YamlSource('');
  try {
    source = new YamlSource(text, dialect);
    const file = read(source);
    return { file: source.errorCount === 0 ? file : undefined, problems: source.problems };
  } catch (error) {
    // A stack overflows on aliases that are chained thousands deep.
    if (!(error instanceof YamlTooComplexError || error instanceof RangeError)) throw error;
    source.report(
      0,
      `the file is too complex: ${error.name === 'RangeError' ? 'it is nested too deeply' : error.message}`,
    );
    return { file: undefined, problems: source.problems };
  }
}

export function isYamlNull(node: Node): boolean {
  return isScalar(node) && !node.tag && node.type === 'PLAIN' && /^(|~|null|Null|NULL)$/.test(String(node.value));
}
