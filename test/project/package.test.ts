import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { run } from '../support/bazel.ts';
import { PROJECT } from '../support/processes.ts';
import { suiteScope, tempDir } from '../support/scope.ts';

const scope = suiteScope();
const home = tempDir(scope);
const installed = join(home, 'node_modules/buildkiln');
const node = (...args) => run(process.execPath, args, { cwd: home });

/** As npm would install it, but its dependencies are links to the checkout's, which saves downloading them. */
beforeAll(async () => {
  const pack = ['pack', '--ignore-scripts', '--json', '--pack-destination', home];
  const [{ filename }] = JSON.parse((await run('npm', pack, { cwd: PROJECT })).stdout);
  mkdirSync(installed, { recursive: true });
  await run('tar', ['-xzf', join(home, filename), '--strip-components=1', '-C', installed]);
  for (const name of Object.keys(JSON.parse(readFileSync(join(installed, 'package.json'))).dependencies)) {
    const link = join(home, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(PROJECT, 'node_modules', name), link);
  }
});

test('the package holds only what it needs to run', () => {
  expect(readdirSync(installed).sort()).toEqual(['LICENSE', 'README.md', 'bin', 'dist', 'package.json']);
  const others = readdirSync(join(installed, 'dist'), { recursive: true }).filter((path) =>
    /^(?!ui\/).*\.(?!js$)/.test(path),
  );
  expect(others.sort()).toEqual(['app/library/index.d.ts', 'app/library/types.d.ts']);
});

test("the manual's program type-checks against it and runs, and the web UI is there", async () => {
  const [, program] = /```ts\n(.*?)```/s.exec(readFileSync(join(PROJECT, 'docs/api.md'), 'utf8'));
  const page = "const page = await (await fetch(server.httpUrl)).text();\nconsole.log(page.includes('<script'));\n";
  writeFileSync(join(home, 'main.mts'), program.replace('client.close', `${page}$&`));
  const flags = ['--strict', '--module', 'nodenext', '--target', 'es2022', 'main.mts'];
  await run(join(PROJECT, 'node_modules/.bin/tsc'), flags, { cwd: home });
  expect((await node('main.mjs')).stdout).toBe('0 hello\n\ntrue\n');
});

// Most other tests start a bundle of these modules, which would hide a fault in how one finds another.
test('each module that is imported on demand loads', async () => {
  const dist = join(installed, 'dist');
  const paths = readdirSync(dist, { recursive: true }).filter((path) => /^(?!ui\/).*\.js$/.test(path));
  const modules = paths.flatMap((path) => {
    const names = readFileSync(join(dist, path), 'utf8').match(/(?<=\bimport\(\s*['"])\.[^'"]+/g) ?? [];
    return names.map((name) => join(dist, dirname(path), name));
  });
  expect(modules).toContain(join(dist, 'app/server/server.js'));
  await node('--input-type=module', '-e', 'for (const path of process.argv.slice(1)) await import(path);', ...modules);
});

/** Runs one of the package's commands with `--help`. Its stderr lists the modules that it loaded. */
function traceHelp(command) {
  const hook = 'export const load = (url, context, next) => (writeSync(2, url + "\\n"), next(url, context));';
  writeFileSync(join(home, 'hook.mjs'), `import { writeSync } from 'node:fs';\n${hook}`);
  writeFileSync(
    join(home, 'trace.mjs'),
    "import { register } from 'node:module';\nregister('./hook.mjs', import.meta.url);",
  );
  const { bin } = JSON.parse(readFileSync(join(installed, 'package.json')));
  return node('--import=./trace.mjs', join(installed, bin[command]), '--help');
}

test('the credential helper loads no package', async () => {
  const { stdout, stderr } = await traceHelp('kiln-credential-helper');
  expect(stdout).toContain('Usage: kiln-credential-helper get');
  expect(stderr).toContain('credential-helper.js');
  expect(stderr).not.toMatch(/node_modules\/(?!buildkiln)/);
});

test('kiln --help loads no server code', async () => {
  const { stdout, stderr } = await traceHelp('kiln');
  expect(stdout).toContain('Usage: kiln');
  const named = (pattern) => [...new Set(stderr.match(pattern))].sort();
  expect(named(/(?<=node_modules\/)(?!buildkiln)(@[^/]+\/)?[^/]+/g)).toEqual([
    '@bufbuild/protobuf',
    '@napi-rs/blake-hash',
    'commander',
  ]);
  expect(named(/(?<=\/dist\/)(server|storage|cache|execution|db|rpc|http)(?=\/)/g)).toEqual([]);
});
