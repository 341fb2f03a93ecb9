import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { blob } from '../../support/blobs.ts';
import { tempDir, thisTest } from '../../support/scope.ts';

/**
 * Someone with these files in a folder, and a new home: no settings, no local cache, and none of the test's variables.
 * A file that begins with `#!` is executable.
 */
export function newUser(files = {}, { scope = thisTest, env: more } = {}) {
  const home = tempDir(scope);
  const path = (name = '') => join(home, 'project', name);
  const env = { PATH: '/usr/bin:/bin', HOME: home, TMPDIR: home, LANG: 'C.UTF-8', NO_COLOR: '1', ...more };
  mkdirSync(path());

  function write(entries) {
    for (const [name, contents] of Object.entries(entries)) {
      mkdirSync(dirname(path(name)), { recursive: true });
      writeFileSync(path(name), contents, { mode: contents.slice(0, 2) === '#!' ? 0o755 : 0o644 });
    }
  }

  /** Runs a program in the folder, and throws all that it printed if it fails. The promise has its `child`. */
  function run(program, ...args) {
    const child = spawn(program, args, { cwd: path(), env, stdio: ['ignore', 'pipe', 'pipe'] });
    return Object.assign(waitForSuccess(program, child), { child });
  }

  async function waitForSuccess(program, child) {
    const printed = { stdout: '', stderr: '' };
    for (const stream of ['stdout', 'stderr']) child[stream].on('data', (data) => (printed[stream] += data));
    scope.defer(() => void child.kill('SIGKILL'));
    const [code, signal] = await once(child, 'close');
    if (code !== 0)
      throw new Error(`${program} ended with ${code ?? signal}:\n${(printed.stdout + printed.stderr).slice(-8000)}`);
    return printed;
  }

  /** As `digestsOf`, for the files under a folder, named by their paths from `base`. */
  function digestsUnder(folder, base = '') {
    const entries = readdirSync(path(folder), { recursive: true, withFileTypes: true });
    const names = entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
    return digestsOf(Object.fromEntries(names.map((name) => [name.slice(path(base).length + 1), readFileSync(name)])));
  }

  write(files);
  return { home, env, path, write, run, digestsUnder, text: (name) => readFileSync(path(name), 'utf8') };
}

/** Files in a form that is quick to compare. */
export function digestsOf(files) {
  return Object.fromEntries(Object.entries(files).map(([name, contents]) => [name, blob(contents).digest.hash]));
}

/** Too large for any client's batches, and about half of that as zstd. */
export const largeText = () => randomBytes(2_600_000).toString('hex');

/** A file for each way in which clients move blobs: not at all, in a batch, and as a stream. */
export function sampleFiles(folder) {
  return {
    [`${folder}/empty`]: '',
    [`${folder}/sub/naïve name`]: 'small\n'.repeat(1000),
    [`${folder}/large`]: largeText(),
  };
}
