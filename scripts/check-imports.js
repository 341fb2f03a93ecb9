// Checks that the imports in src/ follow the layers of docs/architecture.md. The linter finds cycles between files.
import { readdirSync, readFileSync } from 'node:fs';
import { posix, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Stands for all of a directory's unlisted children, which may import each other. */
const OTHERS = '*';

/**
 * The layers of each directory's children, from the top down. A child may import only from the layers below its own, so
 * two children in one layer may not import each other. Within a directory that is not listed, any import is allowed.
 */
const LAYERS = {
  '': [['app'], ['ci'], ['execution', 'builds'], ['cache'], ['transport'], ['protocol'], ['lib']],
  app: [['cli'], ['library', 'backup'], ['server', 'loadgen'], ['config', 'web'], ['monitoring']],
  ci: [['workflows'], ['runs', 'runner'], ['snapshots', 'git'], ['run-settings.ts']],
  execution: [['scheduler', 'worker'], ['logstream']],
  cache: [['assets'], ['services', 'trees'], ['storage']],
  transport: [['client'], ['grpc', 'http'], ['http2'], ['admission'], ['auth']],
  protocol: [[OTHERS], ['proto']],
};

/** The directories that only the listed ones may import. Other code is given a backend, and never builds one. */
const ALLOWED_IMPORTERS = {
  'cache/storage/backends': ['app/server', 'cache/storage'],
};

const isUnder = (path, directory) => path.startsWith(`${directory}/`);

/** Finds the layer of `child` in `directory`. The index is -1 if it has none. */
function findLayer(directory, child) {
  const layers = LAYERS[directory];
  const name = layers.flat().includes(child) ? child : OTHERS;
  return { name, index: layers.findIndex((layer) => layer.includes(name)) };
}

function hasLayer(path) {
  return path.split('/').every((child, depth, segments) => {
    const directory = segments.slice(0, depth).join('/');
    return !(directory in LAYERS) || findLayer(directory, child).index >= 0;
  });
}

function mayImport(importer, imported) {
  for (const [directory, allowed] of Object.entries(ALLOWED_IMPORTERS)) {
    if (isUnder(imported, directory) && !allowed.some((other) => isUnder(importer, other))) return false;
  }
  const from = importer.split('/');
  const to = imported.split('/');
  const depth = from.findIndex((segment, i) => segment !== to[i]);
  const commonDirectory = from.slice(0, depth).join('/');
  if (!(commonDirectory in LAYERS)) return true;
  const fromLayer = findLayer(commonDirectory, from[depth]);
  const toLayer = findLayer(commonDirectory, to[depth]);
  return fromLayer.name === toLayer.name || fromLayer.index < toLayer.index;
}

function findProblems(root, path) {
  if (!hasLayer(path)) return [`${path} is in no layer; give its directory one in scripts/check-imports.js`];
  const imports = readFileSync(`${root}/${path}`, 'utf8').matchAll(/\b(?:from|import)\s*\(?\s*['"](\.[^'"]*)['"]/g);
  return [...imports]
    .map(([, specifier]) => posix.join(posix.dirname(path), specifier))
    .filter((imported) => !mayImport(path, imported))
    .map((imported) => `${path} may not import ${imported}; see the layers in docs/architecture.md`);
}

const root = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url));
const problems = readdirSync(root, { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .flatMap((path) => findProblems(root, path.replaceAll(sep, '/')));
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
