import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { describeLimits } from '../../src/app/config/limits.ts';
import { PROJECT } from '../support/processes.ts';

function readFiles(directory, pattern) {
  return readdirSync(join(PROJECT, directory), { recursive: true })
    .filter((name) => pattern.test(name) && !name.includes('generated/'))
    .map((name) => readFile(join(directory, name)));
}

const readFile = (path) => ({ path, text: readFileSync(join(PROJECT, path), 'utf8') });
const sources = [...readFiles('src', /\.ts$/), ...readFiles('ui/src', /\.tsx?$/)];
const docs = [
  ...['README.md', 'CONTRIBUTING.md', 'ui/README.md'].map(readFile),
  ...readFiles('docs', /\.md$/),
  ...readFiles('src', /\.md$/),
];

test('each exported name is defined in one file', () => {
  const paths = new Map();
  const declaration = /^export (?:abstract |async )?(?:function\*?|class|const|let|interface|type|enum) (\w+)/gm;
  // The library's types are published alone, so they repeat a name such as KilnError.
  for (const { path, text } of sources.filter(({ path }) => path !== 'src/app/library/types.ts')) {
    for (const [, name] of text.matchAll(declaration)) paths.set(name, new Set(paths.get(name)).add(path));
  }
  expect(paths.size).toBeGreaterThan(1000);
  expect([...paths].filter(([, found]) => found.size > 1)).toEqual([]);
});

test('each message that says how to raise a limit names a real one, and its kind of value', () => {
  const placeholder = (value) => (/\d$/.test(value) ? 'COUNT' : /[KMGT]$/.test(value) ? 'SIZE' : 'DURATION');
  const valid = describeLimits().map(([name, value]) => `${name}=${placeholder(value)}`);
  const hints = sources.flatMap(({ text }) => text.match(/(?<=--limit )[a-z-]+=[A-Z]+/g) ?? []);
  expect(hints.length).toBeGreaterThan(20);
  expect(hints.filter((hint) => !valid.includes(hint))).toEqual([]);
});

test('each file that the docs name or link to exists', () => {
  const groups = readdirSync(join(PROJECT, 'src')).join('|');
  const missing = docs.flatMap(({ path, text }) => {
    const find = (pattern, base) => (text.match(pattern) ?? []).map((name) => join(base, name));
    return [
      ...find(/(?<=`)(?:src|test|bench|scripts|deploy|proto\/kiln)\/[\w./-]+(?=`)/g, ''),
      ...(path === 'docs/architecture.md' ? find(new RegExp(`(?<=\`)(?:${groups})/[\\w./-]+`, 'g'), 'src') : []),
      ...find(/(?<=\]\()[\w./-]+(?=[)#])/g, dirname(path)),
    ]
      .filter((name) => !existsSync(join(PROJECT, name)))
      .map((name) => `${path}: ${name}`);
  });
  expect(missing).toEqual([]);
});
