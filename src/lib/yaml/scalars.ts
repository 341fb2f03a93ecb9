import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { isMap, isScalar, isSeq, type Node } from 'yaml';
import { errorMessage, quote } from '../errors.ts';
import { readTextFile } from '../fs/text-file.ts';
import { formatSize, parseSize } from '../units.ts';
import { suggestName } from './problems.ts';
import type { YamlSource } from './source.ts';

/* The `SchemaType` interface, and the schema types for scalars. */

/** Checks a YAML node and converts it to a `T`. */
export interface SchemaType<T> {
  /** What the value should be, such as "a size". Messages and docs/config-reference.md show it. */
  readonly name: string;
  /**
   * Reports problems to `source` instead of throwing, so that one pass finds them all. After an error the result is
   * undefined or incomplete, and `readYaml` discards it.
   */
  read(node: Node, source: YamlSource): T | undefined;
}

const SCALAR_TAGS = ['!expand-path', '!expand-vars', '!read-file'];
const VARIABLE = /\$(?:(\w+)|\{(\w+)(?::-([^}]*))?\})/g;
const OPTIONAL_VARIABLE = /^\$\{(\w+):-\}$/;

/**
 * Makes a schema type from a function that parses a scalar's text, after any tag on it has been expanded. If `parse`
 * throws, its message is reported at the node, so the message must not quote text that may be a secret.
 */
export function scalarType<T>(
  name: string,
  parse: (text: string, at: { node: Node; source: YamlSource }) => T,
): SchemaType<T> {
  return {
    name,
    read(nodeOrAlias, source) {
      // `resolve` follows a YAML alias. `report` records a problem, and returns undefined.
      const node = source.resolve(nodeOrAlias);
      if (!node) return undefined;
      if (!isScalar(node)) return source.report(nodeOrAlias, `expected ${name}, not ${describeNode(node)}`);
      const { text, isComplete } = expandScalar(node, String(node.value), source);
      try {
        return parse(text, { node, source });
      } catch (error) {
        // The text cannot be judged while a variable or a file is missing, and that has been reported already. The
        // unparsed text then stands in for the value.
        return isComplete ? source.report(node, errorMessage(error)) : (text as T);
      }
    },
  };
}

/**
 * A scalar type for numbers. If the text refers to an environment variable that is unset, the value is NaN, so that no
 * later check of its range reports a second problem.
 */
export function quantityType(name: string, parse: (text: string) => number): SchemaType<number> {
  const { read } = scalarType<number | string>(name, parse);
  return {
    name,
    read(node, source) {
      const value = read(node, source);
      // The value is a string only if `scalarType` could not expand the text, and so left it unparsed.
      return typeof value === 'string' ? Number.NaN : value;
    },
  };
}

export const stringType = scalarType('text', (text) => text);

/** A path, read as an absolute one. As in BuildGrid, a relative path starts at the working directory. */
export const pathType = scalarType('a path', (text) => {
  if (text === '') throw new Error('expected a path, but the value is empty');
  return resolve(text);
});

/** The path of a file, with a warning if the file does not exist. */
export const existingFileType = scalarType('the path of a file', (text, { node, source }) => {
  if (!existsSync(text)) source.report(node, `there is no file ${text}`, 'warning');
  return resolve(text);
});

export const booleanType = scalarType('yes or no', (text) => {
  if (/^(true|yes|on)$/i.test(text)) return true;
  if (/^(false|no|off)$/i.test(text)) return false;
  throw new Error(`expected yes or no (or true or false), not ${quote(text)}`);
});

export function integerType(min = 0, max = Number.MAX_SAFE_INTEGER): SchemaType<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  return quantityType('a whole number', (text) => {
    const value = /^[-+]?\d[\d_]*$/.test(text) ? Number(text.replaceAll('_', '')) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw new Error(`expected a whole number ${range}, not ${quote(text)}`);
  });
}

export const numberType = quantityType('a number', (text) => {
  if (/^(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?$/i.test(text)) return Number(text);
  throw new Error(`expected a number of 0 or more, not ${quote(text)}`);
});

/** A size such as `10G`, read as bytes. */
export function sizeType(min = 0): SchemaType<number> {
  return quantityType('a size', (text) => {
    const bytes = parseSize(text);
    if (bytes < min) throw new Error(`expected a size of at least ${formatSize(min)}, not ${quote(text)}`);
    return bytes;
  });
}

/** One of a fixed set of values. Case is ignored, and `_` is the same as `-`. */
export function enumType<const Value extends string>(...values: Value[]): SchemaType<Value> {
  return scalarType(values.join(', '), (text) => {
    const value = values.find((candidate) => candidate.toLowerCase() === text.toLowerCase().replaceAll('_', '-'));
    if (value === undefined) throw new Error(`unknown value ${quote(text)}; ${suggestName(text, values)}`);
    return value;
  });
}

/** Says what a node is, to complete "expected X, not ...". */
export function describeNode(node: Node): string {
  if (node.tag?.startsWith('!') && !SCALAR_TAGS.includes(node.tag)) return `a ${node.tag}`;
  if (isMap(node)) return 'a mapping';
  return isSeq(node) ? 'a list' : 'a single value';
}

/** Whether a value is only `${NAME:-}`, under a tag that expands it, and that variable is unset or empty. */
export function isUnsetVariable(nodeOrAlias: Node, source: YamlSource): boolean {
  const node = source.peek(nodeOrAlias);
  if (!source.dialect.allowsExpansion || !isScalar(node) || !SCALAR_TAGS.includes(node.tag ?? '')) return false;
  const [, name] = OPTIONAL_VARIABLE.exec(String(node.value)) ?? [];
  return name !== undefined && !process.env[name];
}

/** Applies a scalar's tag, one of `SCALAR_TAGS`. `isComplete` is false if it could not, and a problem was reported. */
function expandScalar(node: Node, raw: string, source: YamlSource): { text: string; isComplete: boolean } {
  const { tag } = node;
  if (!tag?.startsWith('!')) return { text: raw, isComplete: true };
  if (!source.dialect.allowsExpansion) {
    source.report(node, `YAML reads ${tag} as a tag; put a value that starts with ! in quotes`);
    return { text: raw, isComplete: false };
  }
  if (!SCALAR_TAGS.includes(tag)) {
    source.report(node, `unknown tag ${tag} for a single value; ${suggestName(tag, SCALAR_TAGS)}`);
    return { text: raw, isComplete: false };
  }
  let isComplete = true;
  // All three tags expand `$NAME`, `${NAME}` and `${NAME:-DEFAULT}`. The two that take a path also expand a leading `~`.
  const withHome = tag === '!expand-vars' ? raw : raw.replace(/^~(?=\/|$)/, homedir);
  const text = withHome.replace(VARIABLE, (reference, bare, braced, fallback) => {
    const value = process.env[bare ?? braced];
    if (fallback !== undefined) return value || fallback;
    if (typeof value === 'string') return value;
    source.report(node, `the variable ${bare ?? braced} is not set`, 'warning');
    isComplete = false;
    return reference;
  });
  if (tag !== '!read-file' || !isComplete) return { text, isComplete };
  try {
    return { text: readTextFile(text).trim(), isComplete };
  } catch (error) {
    source.report(node, errorMessage(error), 'warning');
    return { text: '', isComplete: false };
  }
}
