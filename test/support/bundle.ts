/*
 * The tests start `kiln` about a thousand times, and each start spends most of its time on finding and reading a
 * thousand modules. So they run a copy of dist/ in which those modules are joined into a few files.
 */

import { hash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, posix, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const DIST = join(PROJECT, 'dist');
/** This directory has the layout of the package, so the paths that Kiln derives from `import.meta.url` hold there too. */
const BUNDLE = join(PROJECT, 'dist-test');

/** These directories of node_modules stay out of the bundle, because they hold native code or WebAssembly. */
export const NATIVE_PACKAGES = ['@napi-rs', '@node-rs', '@oneidentity', '@photostructure', 'node-gyp-build'];

/** Brings the bundle up to date with dist/, and returns its directory. */
export async function buildBundle() {
  const stampFile = join(BUNDLE, 'stamp');
  const inputs = [join(DIST, '.build-state.json'), fileURLToPath(import.meta.url)];
  const stamp = hash('sha256', Buffer.concat(inputs.map((path) => readFileSync(path))));
  if (existsSync(stampFile) && readFileSync(stampFile, 'utf8') === stamp) return BUNDLE;

  rmSync(BUNDLE, { recursive: true, force: true });
  mkdirSync(BUNDLE);
  for (const name of ['bin', 'package.json']) cpSync(join(PROJECT, name), join(BUNDLE, name), { recursive: true });
  await bundleModules(findEntryPoints());
  symlinkSync('../../dist/ui', join(BUNDLE, 'dist/ui'));
  writeFileSync(stampFile, stamp);
  return BUNDLE;
}

/** Returns the commands' modules, and those that the code names in a string, such as a thread's or a child process's. */
function findEntryPoints() {
  const modules = new Set(readdirSync(DIST, { recursive: true }).filter((path) => /^(?!ui\/).*\.js$/.test(path)));
  const named = [...modules].flatMap((path) => {
    const names = readFileSync(join(DIST, path), 'utf8').match(
      /(?<=(?<!from |import |import\(\s*)')[\w./-]+\.js(?=')/g,
    );
    // A name is relative to dist/, or to the module that has it.
    return (names ?? []).flatMap((name) => [name, relative(DIST, join(DIST, path, '..', name))]);
  });
  return ['app/cli/main.js', 'app/cli/login/credential-helper.js', ...named.filter((path) => modules.has(path))];
}

async function bundleModules(entryPoints) {
  const { build } = await import('vite');
  /** Gives each module the URL that it would have as a file of its own. */
  const keepModuleUrls = {
    name: 'keep-module-urls',
    transform(code, id) {
      if (!id.startsWith(`${DIST}/`)) return;
      return code.replaceAll(
        'import.meta.url',
        `new URL(PATH_TO_DIST + '${relative(DIST, id)}', import.meta.url).href`,
      );
    },
  };
  await build({
    configFile: false,
    root: PROJECT,
    logLevel: 'error',
    plugins: [keepModuleUrls],
    // Each package must resolve to the files that Node would load.
    ssr: { noExternal: true, resolve: { conditions: ['node'], mainFields: ['main'] } },
    build: {
      ssr: true,
      target: 'esnext',
      outDir: join(BUNDLE, 'dist'),
      rolldownOptions: {
        input: Object.fromEntries(entryPoints.map((path) => [path.replace(/\.js$/, ''), join(DIST, path)])),
        external: (id) => NATIVE_PACKAGES.includes(id.split('/')[0]),
        preserveEntrySignatures: 'allow-extension',
        output: {
          intro: ({ fileName }) => `const PATH_TO_DIST = '${posix.relative(posix.dirname(fileName), '.') || '.'}/';`,
        },
      },
    },
  });
}
