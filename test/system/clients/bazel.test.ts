import { randomUUID } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { EXECUTION_LOG_BAZELRC_LINE } from '../../../src/builds/execution-log/bazel-flag.ts';
import { findDigestFunction } from '../../../src/protocol/digest-function.ts';
import { blob } from '../../support/blobs.ts';
import { allRows, api, apiRequest, causesIn } from '../../support/builds.ts';
import { webServer } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { serverProcess } from '../../support/processes.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testExecutionLog } from './bazel-execution-log.ts';
import { offlineBazel } from './offline-bazel.ts';
import { trafficOf } from './traffic.ts';
import { digestsOf, largeText } from './user.ts';

const RULES = `
def _pack(ctx):
    out = ctx.actions.declare_directory("dir")
    link = ctx.actions.declare_symlink("link")
    ctx.actions.run_shell(
        inputs = ctx.files.srcs,
        outputs = [out, link],
        use_default_shell_env = True,
        command = "mkdir $1/sub && cat $2 >$1/sub/copy && touch $1/empty && ln -s dir/empty $3",
        arguments = [out.path, ctx.files.srcs[0].path, link.path],
    )
    return [DefaultInfo(files = depset([out, link]))]

def _script_test(ctx):
    ctx.actions.write(ctx.outputs.executable, "#!/bin/sh\\n" + ctx.attr.script, is_executable = True)
    return [DefaultInfo(runfiles = ctx.runfiles(ctx.files.srcs))]

def _fetched(ctx):
    ctx.download(ctx.attr.url, "a", ctx.attr.sha256, canonical_id = ctx.attr.url)
    ctx.file("BUILD", "exports_files(['a'])")

fetched = repository_rule(_fetched, attrs = {"url": attr.string(), "sha256": attr.string()})
pack = rule(_pack, attrs = {"srcs": attr.label_list()})
script_test = rule(_script_test, test = True, attrs = {"srcs": attr.label_list(), "script": attr.string()})
`;

const BUILD = `
load(":rules.bzl", "pack", "script_test")
genrule(name = "shout", srcs = ["large"], outs = ["loud"], cmd = "tr a-z A-Z <$< >$@")
pack(name = "pack", srcs = [":shout"])
script_test(name = "is_loud", srcs = [":shout"], script = "grep -q A loud && echo it-is-loud && echo '<testsuites/>' >$XML_OUTPUT_FILE")
`;

for (const major of [7, 8, 9]) {
  describeWith([`bazel-${major}`], `Bazel ${major}`, () => {
    const scope = suiteScope();
    const large = largeText();
    let workspace;

    beforeAll(async () => {
      workspace = await offlineBazel(major, { BUILD, 'rules.bzl': RULES, large }, scope);
    });

    /** Returns the build's route, and Bazel's count of its actions by how each was done. */
    async function build({ grpcUrl }, command, ...args) {
      const id = randomUUID();
      const flags = [`--remote_cache=${grpcUrl}`, `--bes_backend=${grpcUrl}`, `--invocation_id=${id}`];
      const { stderr } = await workspace.bazel(command, ...flags, ...args);
      const kinds = [.../^INFO: \d+ process(?:es)?: (.*)\.$/m.exec(stderr)[1].matchAll(/(\d+) ([a-z -]+)/g)];
      const counts = kinds
        .filter(([, , kind]) => !/internal|action cache/.test(kind))
        .map(([, n, kind]) => [kind, Number(n)]);
      return { route: `/builds/${id}`, counts: Object.fromEntries(counts) };
    }

    async function cleanBuild(...args) {
      await workspace.bazel('clean');
      return build(...args);
    }

    function expectOutputs(input = large) {
      expect(workspace.digestsUnder('bazel-bin/dir')).toEqual(
        digestsOf({ 'bazel-bin/dir/sub/copy': input.toUpperCase(), 'bazel-bin/dir/empty': '' }),
      );
      expect(workspace.text('bazel-bin/link')).toBe('');
    }

    test('executes with zstd, hits the cache, and has its events shown and its misses explained', async () => {
      const server = await serverProcess();
      const args = ['test', `--remote_executor=${server.grpcUrl}`, '--remote_cache_compression', '//:all'];
      const first = await cleanBuild(server, ...args);
      expect(first.counts).toEqual({ remote: 3 });
      expectOutputs();
      expect(await api(server, first.route)).toMatchObject({ state: 'succeeded', malformedEvents: 0, tests: 1 });
      const { runs } = await api(server, `${first.route}/target`, { label: '//:is_loud' });
      const log = runs[0].files.find(({ name }) => name === 'test.log');
      expect((await apiRequest(server, '/blob', log.blob)).text).toContain('it-is-loud');
      const transfers = (await allRows(server, `${first.route}/requests`)).filter(
        ({ size, sent }) => size === large.length && sent,
      );
      expect(new Set(transfers.map(({ status, compressed }) => `${status} ${compressed}`))).toEqual(
        new Set(['write true', 'hit true']),
      );

      expect((await cleanBuild(server, ...args)).counts).toEqual({ 'remote cache hit': 3 });
      expectOutputs();

      workspace.write({ large: 'an edit' });
      const edited = await build(server, ...args).finally(() => workspace.write({ large }));
      expectOutputs('an edit');
      expect(causesIn(await api(server, `${edited.route}/explain`))).toEqual([
        ['//:shout', 'input-changed', ['large'], 2],
      ]);
      expect((await trafficOf(server)).refusals).toEqual([]);
    });

    testExecutionLog(() => workspace, build);

    test('builds again what it left on a server that has since lost it', async () => {
      const minimal = (server) => [
        'build',
        `--remote_executor=${server.grpcUrl}`,
        '--remote_download_minimal',
        '--experimental_remote_cache_eviction_retries=1',
      ];
      const [first, second] = [await serverProcess(), await serverProcess()];
      await cleanBuild(first, ...minimal(first), '//:shout');
      expect(() => workspace.text('bazel-bin/loud')).toThrow('ENOENT');
      await workspace.bazel(...minimal(second), '--remote_download_toplevel', '//:pack');
      expectOutputs();
    });

    test('downloads through the server, and fills and hits the HTTP cache', async () => {
      const [origin, server] = [
        await webServer({ '/a': 'fetched' }),
        await testServer({ fetchNetwork: ['127.0.0.1/32'] }),
      ];
      const source = `url = "${origin.url}/a", sha256 = "${blob('fetched').digest.hash}"`;
      workspace.write({ 'MODULE.bazel': `use_repo_rule("//:rules.bzl", "fetched")(name = "outside", ${source})` });
      const downloader = [`--experimental_remote_downloader=${server.grpcUrl}`, '--repository_cache='];
      await workspace.bazel('build', `--remote_cache=${server.grpcUrl}`, ...downloader, '@outside//:a');
      expect(origin.requests.map(({ headers }) => headers['user-agent'])).toEqual([expect.stringMatching(/^kiln\//)]);

      // This build of Bazel starts local actions through a program that needs its libraries.
      const local = ['--spawn_strategy=local', '--action_env=LD_LIBRARY_PATH'];
      const args = ['build', `--remote_cache=${server.httpUrl}/cache`, ...local, '//:pack'];
      expect((await cleanBuild(server, ...args)).counts).toEqual({ local: 2 });
      expect((await cleanBuild(server, ...args)).counts).toEqual({ 'remote cache hit': 2 });
      expectOutputs();
    });

    test('has its changed file named with only a cache, and a key that may only read', async () => {
      const server = await guardedServer();
      workspace.write({ 'user.bazelrc': EXECUTION_LOG_BAZELRC_LINE, large: 'on main' });
      thisTest.defer(() => workspace.write({ 'user.bazelrc': '', large }));
      const as = (role) => [
        ...['remote', 'bes'].map((kind) => `--${kind}_header=x-buildbuddy-api-key=${server.keys[role]}`),
        ...['--spawn_strategy=local', '--action_env=LD_LIBRARY_PATH', '//:shout'],
      ];
      await cleanBuild(server, 'build', ...as('write'));
      workspace.write({ large: 'an edit' });
      const { route } = await build(server, 'build', '--noremote_upload_local_results', ...as('read'));
      expect(await api(server, `${route}/explain`, { key: server.keys.read })).toMatchObject({
        executionLog: 'read',
        causes: [{ kind: 'input', changed: ['large'], certain: true }],
      });
    });

    test('executes and hits the cache with BLAKE3', async () => {
      const server = await serverProcess();
      workspace.write({ 'user.bazelrc': 'startup --digest_function=blake3' });
      thisTest.defer(() => workspace.write({ 'user.bazelrc': '' }));
      const args = ['build', `--remote_executor=${server.grpcUrl}`, '//:pack'];
      const first = await cleanBuild(server, ...args);
      expect(first.counts).toEqual({ remote: 2 });
      const digests = (await allRows(server, `${first.route}/requests`)).map(({ digest }) => digest);
      expect(digests.join()).toContain(blob(large, findDigestFunction('blake3')).digest.hash);
      expect((await cleanBuild(server, ...args)).counts).toEqual({ 'remote cache hit': 2 });
      expectOutputs();
    });
  });
}
