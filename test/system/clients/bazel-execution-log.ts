import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { IndexedLog } from '../../../src/builds/execution-log/indexed-log.ts';
import { indexExecutionLog } from '../../../src/builds/execution-log/log-reader.ts';
import { ActionReader } from '../../../src/builds/explain/action-reader.ts';
import { toComparableCommand } from '../../../src/builds/explain/comparable-command.ts';
import { TreeDiffer } from '../../../src/builds/explain/tree-diff.ts';
import { decompress } from '../../../src/lib/compression/zstd.ts';
import { openDatabase } from '../../../src/lib/db/location.ts';
import { GiB } from '../../../src/lib/units.ts';
import { api } from '../../support/builds.ts';
import { serverProcess } from '../../support/processes.ts';
import { scaled } from '../../support/scale.ts';
import { testServer } from '../../support/server.ts';

const RULES = `
def _gather(ctx):
    tree = ctx.actions.declare_directory("tree")
    link = ctx.actions.declare_symlink("link")
    done = ctx.actions.declare_file("done")
    alias = ctx.actions.declare_file("alias.h")
    ctx.actions.symlink(output = alias, target_file = ctx.files.srcs[0])
    args = ctx.actions.args().add_all(ctx.files.srcs).use_param_file("%s", use_always = True)
    ctx.actions.run_shell(
        inputs = depset([alias], transitive = [depset(ctx.files.srcs[1:])]),
        outputs = [tree, link, done],
        use_default_shell_env = True,
        command = "mkdir -p $1/sub && cat $2 $5 >$1/sub/copy && touch $1/empty $4 && ln -s tree/empty $3",
        arguments = [tree.path, alias.path, link.path, done.path, args],
    )
    return [DefaultInfo(files = depset([tree, link]))]

def _script(ctx):
    ctx.actions.write(ctx.outputs.executable, "#!/bin/sh\\n", is_executable = True)
    links = {"renamed": ctx.files.srcs[0]} if ctx.files.srcs else {}
    return [DefaultInfo(runfiles = ctx.runfiles(ctx.files.srcs, symlinks = links, root_symlinks = links))]

gather = rule(_gather, attrs = {"srcs": attr.label_list(allow_files = True)})
script = rule(_script, executable = True, attrs = {"srcs": attr.label_list(allow_files = True)})
script_test = rule(_script, test = True, attrs = {"srcs": attr.label_list(allow_files = True)})
`;

const FILES = {
  'logged/rules.bzl': RULES,
  'logged/BUILD': `
load(":rules.bzl", "gather", "script", "script_test")
gather(name = "gather", srcs = ["a.h", "empty", "naïve.txt"])
script(name = "tool", srcs = ["data.txt"])
genrule(name = "copy", srcs = ["a.h"], tools = [":tool"], outs = ["copy.out"], cmd = "cat $< >$@ # naïve")
genrule(name = "uncached", outs = ["uncached.out"], cmd = "echo >$@", tags = ["no-cache", "manual"])
genrule(name = "local", outs = ["local.out"], cmd = "echo >$@", tags = ["local", "manual"])
script_test(name = "test", srcs = [":gather", ":copy", "data.txt", "empty", "@bazel_tools//tools/test:test_setup"])
`,
  'logged/a.h': 'first',
  'logged/data.txt': 'first',
  'logged/empty': '',
  'logged/naïve.txt': 'first',
};

const LAYOUTS = ['--noexperimental_sibling_repository_layout', '--experimental_sibling_repository_layout'];
const LOG_FLAG = '--execution_log_compact_file=execution-log.zst';

/** Adds the tests of the execution log to the suite of one version of Bazel. */
export function testExecutionLog(getWorkspace, build) {
  test.each(scaled(LAYOUTS, LAYOUTS.slice(0, 1)))(
    'writes an execution log that agrees with its remote actions, with %s',
    async (layout) => {
      const workspace = getWorkspace();
      workspace.write(FILES);
      await workspace.bazel('clean');
      const server = await serverProcess();
      const flags = [`--remote_executor=${server.grpcUrl}`, '--remote_default_exec_properties=network=off', LOG_FLAG];
      const { counts } = await build(
        server,
        'test',
        ...flags,
        layout,
        '--action_env=NPM_TOKEN=hunter',
        '//logged:test',
      );
      const log = await IndexedLog.open(
        '',
        await indexExecutionLog([readFileSync(workspace.path('execution-log.zst'))], GiB),
      );
      expect(counts).toEqual({ remote: 4 });
      expect(log.spawnCount).toBe(4);
      const reader = new ActionReader(() => server.client.cas, new AbortController().signal);
      for (let spawn = 0; spawn < log.spawnCount; spawn++) {
        const { digest, startedAt, durationMs } = log.getSpawn(spawn);
        const stored = await reader.readDefinition({ instance: '', action: digest });
        const { workingDirectory, salt, ...command } = toComparableCommand(stored);
        expect(log.getCommand(spawn)).toEqual(command);
        expect(log.listOutputPaths(spawn)).toEqual(stored.outputs);
        expect(log.listInputs(spawn, 1000)).toEqual(await new TreeDiffer(reader).list('', stored.inputRoot, 1000));
        expect(Math.min(startedAt, durationMs)).toBeGreaterThan(0);
      }
    },
  );

  test('with only a cache and the execution log, has its misses traced to a file or a variable', async () => {
    const workspace = getWorkspace();
    workspace.write(FILES);
    await workspace.bazel('clean');
    const server = await testServer();
    // This build of Bazel starts local actions through a program that needs its libraries.
    const local = ['--spawn_strategy=local', '--action_env=LD_LIBRARY_PATH', LOG_FLAG];
    const explain = async (token, ...args) => {
      const targets = ['//logged:gather', '//logged:copy'];
      const { route } = await build(server, 'build', ...local, `--action_env=NPM_TOKEN=${token}`, ...args, ...targets);
      const explanation = await api(server, `${route}/explain`);
      expect(explanation.executionLog).toBe('read');
      expect(JSON.stringify(explanation)).not.toContain('hunter');
      return explanation.causes
        .map(({ kind, changed, actions, certain }) => [kind, changed.join(), actions, certain])
        .sort();
    };
    expect(await explain('hunter1', '//logged:uncached', '//logged:local')).toEqual([
      ['new', '', 2, true],
      ['not-cached', '', 2, true],
    ]);
    workspace.write({ 'logged/a.h': 'second' });
    expect(await explain('hunter1')).toEqual([['input', 'logged/a.h', 2, true]]);
    expect(await explain('hunter2')).toEqual([['env', 'NPM_TOKEN', 2, true]]);
    workspace.write({ 'logged/data.txt': 'second', 'logged/naïve.txt': 'second' });
    expect(await explain('hunter2', '--noremote_upload_local_results')).toEqual([
      ['input', 'logged/data.txt', 1, true],
      ['input', 'logged/naïve.txt', 1, true],
    ]);

    await server.drain();
    const db = await openDatabase({ sqlite: join(server.dataDir, 'builds.sqlite') });
    const items = db.query.selectFrom('kiln_build_items').select('data').where('kind', '=', 'execution-log');
    const frames = await items
      .where('owner', '!=', '')
      .execute()
      .finally(() => db[Symbol.asyncDispose]());
    const stored = Buffer.concat(frames.map(({ data }) => decompress(data, GiB)));
    expect([stored.includes('NPM_TOKEN'), stored.includes('hunter')]).toEqual([true, false]);
  });
}
