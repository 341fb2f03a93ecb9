import { existsSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { exampleWorkspace, run } from './support/bazel.ts';
import { kiln } from './support/processes.ts';
import { suiteScope, tempDir } from './support/scope.ts';
import { describeWith } from './support/tools.ts';

/** Starts a server with an empty cache, and returns all that it prints. */
function startServer(...flags) {
  const args = ['server', 'start', '--data-dir', tempDir(), '--port', '0', '--http-port', '0', ...flags];
  return kiln(args).printed(/\n# build .*\n/);
}

describeWith(['bazel', 'g++'], 'Bazel', () => {
  const scope = suiteScope();
  let cleanBuild;
  let bin;

  beforeAll(async () => {
    ({ cleanBuild, bin } = await exampleWorkspace(scope));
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
    await expect(cleanBuild(await startServer(), 'build', '--copt=-Dadd=(', '//:add')).rejects.toThrow(
      /add\.(cc|h):\d+:\d+: (error|note)/,
    );
  });
});
