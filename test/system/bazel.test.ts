import { appendFileSync, existsSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { beforeAll, expect, test } from 'vitest';
import { tar } from '../support/archives.ts';
import { exampleWorkspace, run } from '../support/bazel.ts';
import { blob } from '../support/blobs.ts';
import { scrape, webServer } from '../support/http.ts';
import { guardedServer } from '../support/keys.ts';
import { kiln } from '../support/processes.ts';
import { suiteScope, tempDir } from '../support/scope.ts';
import { testServer } from '../support/server.ts';
import { describeWith } from '../support/tools.ts';

/** Starts a server with an empty cache, and returns all that it prints. */
function startServer(...flags) {
  const args = ['server', 'start', '--data-dir', tempDir(), '--port', '0', '--http-port', '0', ...flags];
  return kiln(args).printed(/execution_log_compact_file.*\n/);
}

describeWith(['bazel', 'g++'], 'Bazel', () => {
  const scope = suiteScope();
  let cleanBuild;
  let bin;
  let path;

  beforeAll(async () => {
    ({ cleanBuild, bin, path } = await exampleWorkspace(scope));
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

  test('fills the HTTP cache with a key in its URL, and hits that over HTTP and over gRPC', async () => {
    const { grpcUrl, httpUrl, keys } = await guardedServer();
    const overHttp = (key) => `build --remote_cache=${httpUrl.replace('//', `//kiln:${key}@`)}/cache\n`;
    const args = ['test', '--spawn_strategy=local', '//...'];
    const { local } = await cleanBuild(overHttp(keys.write), ...args);
    expect(await cleanBuild(overHttp(keys.read), ...args)).toEqual({ 'remote cache hit': local });
    await expectOutputs();
    const overGrpc = `build --remote_cache=${grpcUrl} --remote_header=x-buildbuddy-api-key=${keys.write}\n`;
    expect(await cleanBuild(overGrpc, ...args)).toEqual({ 'remote cache hit': local });
  });

  test('gets a repository through the remote downloader, which fetches it once', async () => {
    const entries = {
      WORKSPACE: '',
      BUILD: 'genrule(name = "copy", srcs = ["a"], outs = ["b"], cmd = "cp $< $@")',
      a: 'fetched',
    };
    const archive = gzipSync(await tar(Object.entries(entries).map(([name, contents]) => ({ name, contents }))));
    const [origin, server] = [
      await webServer({ '/a.tar.gz': archive }),
      await testServer({ fetchNetwork: ['127.0.0.1/32'] }),
    ];
    const bazelrc = `build --remote_cache=${server.grpcUrl} --experimental_remote_downloader=${server.grpcUrl}\n`;
    const source = `urls = ["${origin.url}/a.tar.gz"], sha256 = "${blob(archive).digest.hash}"`;
    appendFileSync(
      join(path, 'WORKSPACE'),
      `load("@bazel_tools//tools/build_defs/repo:http.bzl", "http_archive")\n[http_archive(name = n, ${source}) for n in ["one", "two"]]\n`,
    );
    for (const name of ['one', 'two']) {
      await cleanBuild(bazelrc, 'build', '--repository_cache=', '--spawn_strategy=local', `@${name}//:copy`);
      expect(readFileSync(join(bin, `external/${name}/b`), 'utf8')).toBe('fetched');
    }
    expect(origin.requests.map(({ headers }) => headers['user-agent'])).toEqual([expect.stringMatching(/^kiln\//)]);
    expect((await scrape(server))['kiln_cache_lookups_total{cache="asset",outcome="hit"}']).toBe(1);
  });
});
