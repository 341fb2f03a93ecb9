import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { isMap, isScalar, isSeq, type Node } from 'yaml';
import { errorMessage, quote } from '../errors.ts';
import { readTextFile } from '../fs/text-file.ts';
import { formatSize, parseSize } from '../units.ts';
import { suggestName } from './problems.ts';
import type { YamlSource } from './source.ts';

/** How one kind of value is read. After a problem it gives undefined, and nothing is built from that file. */
export interface SchemaType<T> {
  /** For messages and the reference page. */
  readonly name: string;
  read(node: Node, source: YamlSource): T | undefined;
}

const SCALAR_TAGS = ['!expand-path', '!expand-vars', '!read-file'];
const VARIABLE = /\$(?:(\w+)|\{(\w+)\})/g;

/** `parse` throws a message that does not quote the text, where that may be a secret. */
export function scalarType<T>(
  name: string,
  parse: (text: string, at: { node: Node; source: YamlSource }) => T,
): SchemaType<T> {
  return {
    name,
    read(nodeOrAlias, source) {
      const node = source.resolve(nodeOrAlias);
      if (!node) return undefined;
      if (!isScalar(node)) return source.report(nodeOrAlias, `expected ${name}, not ${describeNode(node)}`);
      const { text, isComplete } = expandScalar(node, String(node.value), source);
      try {
        return parse(text, { node, source });
      } catch (error) {
        // With a variable or a file still to come, there is no telling.
        return isComplete ? source.report(node, errorMessage(error)) : (text as T);
      }
    },
  };
}

/** While its variable is unset it is NaN, so that no comparison finds fault with it. */
export function quantityType(name: string, parse: (text: string) => number): SchemaType<number> {
  const { read } = scalarType<number | string>(name, parse);
  return {
    name,
    read(node, source) {
      const value = read(node, source);
      return typeof value === 'string' ? Number.NaN : value;
    },
  };
}

export const stringType = scalarType('text', (stringType) => stringType);

/** Relative to the working directory, as in BuildGrid. */
export const pathType = scalarType('a path', (text) => {
  if (text === '') throw new Error('expected a path, and this is empty');
  return resolve(text);
});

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

export function sizeType(min = 0): SchemaType<number> {
  return quantityType('a size', (text) => {
    const bytes = parseSize(text);
    if (bytes < min) throw new Error(`expected a size of at least ${formatSize(min)}, not ${quote(text)}`);
    return bytes;
  });
}

export function enumType<const Value extends string>(...values: Value[]): SchemaType<Value> {
  return scalarType(values.join(', '), (text) => {
    const value = values.find((candidate) => candidate.toLowerCase() === text.toLowerCase().replaceAll('_', '-'));
    if (value === undefined) throw new Error(`unknown value ${quote(text)}; ${suggestName(text, values)}`);
    return value;
  });
}

export function describeNode(node: Node): string {
  if (node.tag?.startsWith('!') && !SCALAR_TAGS.includes(node.tag)) return `a ${node.tag}`;
  if (isMap(node)) return 'a mapping';
  return isSeq(node) ? 'a list' : 'a single value';
}

/** `whole` is false if a variable or a file is missing. */
function expandScalar(node: Node, raw: string, source: YamlSource): { text: string; isComplete: boolean } {
  const { tag } = node;
  if (!tag?.startsWith('!')) return { text: raw, isComplete: true };
  if (!source.dialect.allowsExpansion) {
    source.report(node, `YAML takes ${tag} for a tag; put a value that starts with ! in quotes`);
    return { text: raw, isComplete: false };
  }
  if (!SCALAR_TAGS.includes(tag)) {
    source.report(node, `unknown tag ${tag} for a single value; ${suggestName(tag, SCALAR_TAGS)}`);
    return { text: raw, isComplete: false };
  }
  let isComplete = true;
  const withHome = tag === '!expand-vars' ? raw : raw.replace(/^~(?=\/|$)/, homedir);
  const text = withHome.replace(VARIABLE, (reference, bare, braced) => {
    const value = process.env[bare ?? braced];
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
