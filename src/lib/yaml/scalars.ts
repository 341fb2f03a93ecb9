import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { isMap, isScalar, isSeq, type Node } from 'yaml';
import { messageOf, quote } from '../errors.ts';
import { readTextFile } from '../fs/text-file.ts';
import { formatSize, parseSize } from '../units.ts';
import { suggest } from './problems.ts';
import type { Source } from './source.ts';

/** How one kind of value is read. After a problem it gives undefined, and nothing is built from that file. */
export interface Type<T> {
  /** For messages and the reference page. */
  readonly name: string;
  read(node: Node, source: Source): T | undefined;
}

const SCALAR_TAGS = ['!expand-path', '!expand-vars', '!read-file'];
const VARIABLE = /\$(?:(\w+)|\{(\w+)\})/g;

/** `parse` throws a message that does not quote the text, where that may be a secret. */
export function scalar<T>(name: string, parse: (text: string, at: { node: Node; source: Source }) => T): Type<T> {
  return {
    name,
    read(given, source) {
      const node = source.resolve(given);
      if (!node) return undefined;
      if (!isScalar(node)) return source.report(given, `expected ${name}, not ${describe(node)}`);
      const { text, whole } = expand(node, String(node.value), source);
      try {
        return parse(text, { node, source });
      } catch (error) {
        // With a variable or a file still to come, there is no telling.
        return whole ? source.report(node, messageOf(error)) : (text as T);
      }
    },
  };
}

/** While its variable is unset it is NaN, so that no comparison finds fault with it. */
export function quantity(name: string, parse: (text: string) => number): Type<number> {
  const { read } = scalar<number | string>(name, parse);
  return {
    name,
    read(node, source) {
      const value = read(node, source);
      return typeof value === 'string' ? Number.NaN : value;
    },
  };
}

export const text = scalar('text', (text) => text);

/** Relative to the working directory, as in BuildGrid. */
export const path = scalar('a path', (text) => {
  if (text === '') throw new Error('expected a path, and this is empty');
  return resolve(text);
});

export const existingFile = scalar('the path of a file', (text, { node, source }) => {
  if (!existsSync(text)) source.report(node, `there is no file ${text}`, 'warning');
  return resolve(text);
});

export const flag = scalar('yes or no', (text) => {
  if (/^(true|yes|on)$/i.test(text)) return true;
  if (/^(false|no|off)$/i.test(text)) return false;
  throw new Error(`expected yes or no (or true or false), not ${quote(text)}`);
});

export function integer(min = 0, max = Number.MAX_SAFE_INTEGER): Type<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  return quantity('a whole number', (text) => {
    const value = /^[-+]?\d[\d_]*$/.test(text) ? Number(text.replaceAll('_', '')) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw new Error(`expected a whole number ${range}, not ${quote(text)}`);
  });
}

export const number = quantity('a number', (text) => {
  if (/^(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?$/i.test(text)) return Number(text);
  throw new Error(`expected a number of 0 or more, not ${quote(text)}`);
});

export function size(min = 0): Type<number> {
  return quantity('a size', (text) => {
    const bytes = parseSize(text);
    if (bytes < min) throw new Error(`expected a size of at least ${formatSize(min)}, not ${quote(text)}`);
    return bytes;
  });
}

export function oneOf<const Value extends string>(...values: Value[]): Type<Value> {
  return scalar(values.join(', '), (text) => {
    const value = values.find((candidate) => candidate.toLowerCase() === text.toLowerCase().replaceAll('_', '-'));
    if (value === undefined) throw new Error(`unknown value ${quote(text)}; ${suggest(text, values)}`);
    return value;
  });
}

export function describe(node: Node): string {
  if (node.tag?.startsWith('!') && !SCALAR_TAGS.includes(node.tag)) return `a ${node.tag}`;
  if (isMap(node)) return 'a mapping';
  return isSeq(node) ? 'a list' : 'a single value';
}

/** `whole` is false if a variable or a file is missing. */
function expand(node: Node, given: string, source: Source): { text: string; whole: boolean } {
  const { tag } = node;
  if (!tag?.startsWith('!')) return { text: given, whole: true };
  if (!source.dialect.expands) {
    source.report(node, `YAML takes ${tag} for a tag; put a value that starts with ! in quotes`);
    return { text: given, whole: false };
  }
  if (!SCALAR_TAGS.includes(tag)) {
    source.report(node, `unknown tag ${tag} for a single value; ${suggest(tag, SCALAR_TAGS)}`);
    return { text: given, whole: false };
  }
  let whole = true;
  const withHome = tag === '!expand-vars' ? given : given.replace(/^~(?=\/|$)/, homedir);
  const text = withHome.replace(VARIABLE, (written, bare, braced) => {
    const value = process.env[bare ?? braced];
    if (typeof value === 'string') return value;
    source.report(node, `the variable ${bare ?? braced} is not set`, 'warning');
    whole = false;
    return written;
  });
  if (tag !== '!read-file' || !whole) return { text, whole };
  try {
    return { text: readTextFile(text).trim(), whole };
  } catch (error) {
    source.report(node, messageOf(error), 'warning');
    return { text: '', whole: false };
  }
}
