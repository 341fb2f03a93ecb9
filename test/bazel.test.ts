import { execFile } from 'node:child_process';
import { cpSync, existsSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, test } from 'vitest';
import { kiln, PROJECT } from './support/processes.ts';
import { suiteScope, tempDir } from './support/scope.ts';
import { describeWith } from './support/tools.ts';

const run = promisify(execFile);

describeWith(['bazel', 'g++'], 'Bazel', () => {
  const scope = suiteScope();
  let workspace;
  let startup;
  let bin;

  const bazel = (...args) => run('bazel', [...startup, ...args], { cwd: workspace });

  /** Starts a server with an empty cache, and returns all that it prints. */
  function startServer(...flags) {
    const args = ['server', 'start', '--data-dir', tempDir(), '--port', '0', '--http-port', '0', ...flags];
    return kiln(args).printed(/\n# build .*\n/);
  }

  /** Builds from clean with these lines in the .bazelrc. Returns Bazel's count of its actions, by how each was done. */
  async function cleanBuild(bazelrc, ...args) {
    writeFileSync(join(workspace, 'user.bazelrc'), bazelrc);
    await bazel('clean');
    const { stderr } = await bazel(...args);
    const kinds = /^INFO: \d+ process(?:es)?: (.*)\.$/m.exec(stderr)[1].split(', ');
    const { internal: _, ...counts } = Object.fromEntries(
      kinds.map((kind) => [kind.replace(/^\d+ /, ''), Number.parseInt(kind, 10)]),
    );
    return counts;
  }

  beforeAll(async () => {
    const folder = tempDir(scope);
    workspace = join(folder, 'workspace');
    startup = [`--output_user_root=${join(folder, 'output')}`, '--nohome_rc', '--max_idle_secs=300'];
    cpSync(join(PROJECT, 'examples/bazel'), workspace, { recursive: true });
    scope.defer(() => bazel('shutdown'));
    bin = (await bazel('info', 'bazel-bin')).stdout.trim();
  });

  async function expectOutputs() {
    expect(readFileSync(join(bin, 'echo.txt'), 'utf8')).toBe('HELLO\nHELLO\n');
    expect((await run(join(bin, 'sum'))).stdout).toBe('42\n');
    expect(readFileSync(join(bin, 'tree.dir/sub/file'), 'utf8')).toBe('below\n');
    expect(readFileSync(join(bin, 'tree.dir/link'), 'utf8')).toBe('HELLO\n');
  }

  test('builds and tests remotely with the lines that the server prints, and then only hits the cache', async () => {
    const bazelrc = await startServer();
    const first = await cleanBuild(bazelrc, 'test', '//...');
    expect(Object.keys(first)).toEqual(['remote']);
    expect(first.remote).toBeGreaterThanOrEqual(12);
    await expectOutputs();
    expect(readlinkSync(join(bin, 'tree.dir/link'))).toBe('copy');

    expect(await cleanBuild(bazelrc, 'test', '//...')).toEqual({ 'remote cache hit': first.remote });
    await expectOutputs();
  });

  test('leaves the outputs on the server with --remote_download_minimal', async () => {
    const bazelrc = await startServer();
    const args = ['test', '--remote_download_minimal', '--', '//...', '-//:tree'];
    const first = await cleanBuild(bazelrc, ...args);
    expect(Object.keys(first)).toEqual(['remote']);
    expect(await cleanBuild(bazelrc, ...args)).toEqual({ 'remote cache hit': first.remote });
    expect([existsSync(join(bin, 'sum')), existsSync(join(bin, 'echo.txt'))]).toEqual([false, false]);
  });

  test('fills a server with no worker through --remote_cache, and then only hits it', async () => {
    const bazelrc = await startServer('--slots', '0');
    expect(bazelrc).toMatch(/^build --remote_cache=/m);
    const args = ['test', '--spawn_strategy=local', '//...'];
    const first = await cleanBuild(bazelrc, ...args);
    expect(Object.keys(first)).toEqual(['local']);
    expect(await cleanBuild(bazelrc, ...args)).toEqual({ 'remote cache hit': first.local });
    await expectOutputs();
  });

  test("shows a failed action's own message", async () => {
    writeFileSync(join(workspace, 'user.bazelrc'), await startServer());
    await expect(bazel('build', '--copt=-Dadd=(', '//:add')).rejects.toThrow(/add\.(cc|h):\d+:\d+: (error|note)/);
  });
});
