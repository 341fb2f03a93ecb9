// Fails if a folder of src/ imports from one that is not below it. The linter finds cycles between files.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

/** From the top down, as in docs/architecture.md. Folders on one line do not import each other. */
const LAYERS = [
  ['cli'],
  ['api'],
  ['server', 'bench'],
  ['config'],
  ['workflows'],
  ['web', 'runs', 'runner'],
  ['worker', 'execution', 'assets', 'builds'],
  ['cache', 'logstream', 'trees', 'snapshots'],
  ['storage'],
  ['client'],
  ['rpc', 'http'],
  ['transport'],
  ['gate'],
  ['auth'],
  ['db'],
  ['telemetry', 'yaml'],
  ['protocol'],
  ['core'],
  ['proto'],
];

const source = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url));
const folderOf = (path) => relative(source, path).split(sep)[0];
const layerOf = (folder) => LAYERS.findIndex((layer) => layer.includes(folder));

function* problemsIn(name) {
  const path = join(source, name);
  const folder = folderOf(path);
  if (layerOf(folder) < 0) return yield `${name}: ${folder} is in no layer; give it one in scripts/check-imports.js`;
  for (const [, specifier] of readFileSync(path, 'utf8').matchAll(/\b(?:from|import)\s*\(?\s*['"](\.[^'"]*)['"]/g)) {
    const target = folderOf(join(dirname(path), specifier));
    if (target !== folder && layerOf(target) <= layerOf(folder)) yield `${name}: ${folder} may not import ${specifier}`;
  }
}

const files = readdirSync(source, { recursive: true }).filter((name) => name.endsWith('.ts'));
const problems = files.flatMap((name) => [...problemsIn(name)]);
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
