import { randomUUID } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { api } from '../support/builds.ts';
import { serverProcess } from '../support/processes.ts';
import { suiteScope } from '../support/scope.ts';
import { describeWith } from '../support/tools.ts';
import { offlineBazel } from '../system/clients/offline-bazel.ts';

/** A C++ test that is compiled and linked as rules_cc does it, with the link's arguments in a parameter file. */
const RULES = `
def _impl(ctx):
    env = {"PATH": "/usr/bin:/bin"}
    objects = []
    for source in ctx.files.srcs:
        out = ctx.actions.declare_file("_objs/%s/%s.o" % (ctx.label.name, source.basename))
        ctx.actions.run(
            executable = "/usr/bin/gcc", arguments = ["-c", source.path, "-o", out.path], mnemonic = "CppCompile",
            inputs = [source] + ctx.files.hdrs, outputs = [out], env = env, use_default_shell_env = True,
        )
        objects.append(out)
    program = ctx.actions.declare_file(ctx.label.name)
    args = ctx.actions.args().add_all(objects).add_all(ctx.fragments.cpp.linkopts).add("-o", program)
    args.use_param_file("@%s", use_always = True)
    ctx.actions.run(
        executable = "/usr/bin/gcc", arguments = [args], mnemonic = "CppLink",
        inputs = objects, outputs = [program], env = env, use_default_shell_env = True,
    )
    return [DefaultInfo(executable = program, runfiles = ctx.runfiles(ctx.files.data))]

files = attr.label_list(allow_files = True)
c_test = rule(_impl, test = True, fragments = ["cpp"], attrs = {"srcs": files, "hdrs": files, "data": files})
`;

const FILES = {
  'rules.bzl': RULES,
  BUILD: `
load(":rules.bzl", "c_test")
c_test(name = "sum", srcs = ["main.c", "sum.c"], hdrs = ["a.h", "b.h"], data = ["data/cases.txt"])
`,
  'main.c': '#include "a.h"\nint sum(void);\nint main(void) { return sum() < A; }\n',
  'sum.c': '#include "a.h"\n#include "b.h"\nint sum(void) { return A + B; }\n',
  'a.h': '#define A 1\n',
  'b.h': '#define B 1\n',
  'data/cases.txt': 'one\n',
};

const MODES = {
  'remote execution': (url) => [`--remote_executor=${url}`],
  'only a cache': (url) => [`--remote_cache=${url}`, '--spawn_strategy=local', '--execution_log_compact_file=log.zst'],
};

/** Checks a build's timing against the figures that Bazel printed. */
function expectTimingToAgree({ profileStatus, elapsedMs, criticalPath, mnemonics }, stderr) {
  const [, elapsed, critical] = /Elapsed time: ([\d.]+)s, Critical Path: ([\d.]+)s/.exec(stderr);
  expect([profileStatus, elapsedMs]).toEqual(['read', Math.round(1000 * elapsed)]);
  expect(Math.abs(criticalPath.durationMs - 1000 * critical)).toBeLessThan(6);
  expect(criticalPath.steps.at(-1)).toMatchObject({ target: '//:sum', cache: 'miss', action: { instance: '' } });
  const { count, parts } = mnemonics.find(({ mnemonic }) => mnemonic === 'CppCompile');
  expect([count, parts.remoteRun + parts.localRun > 0]).toEqual([2, true]);
}

describeWith(['bazel-9', 'g++'], "Bazel 9's misses", () => {
  const scope = suiteScope();
  let workspace;

  beforeAll(async () => {
    workspace = await offlineBazel(9, FILES, scope);
  });

  test.each(Object.keys(MODES))('in a team, with %s', { timeout: 600_000 }, async (mode) => {
    const server = await serverProcess(['--slots', '2']);
    const define = (name, value) => ({ [`${name.toLowerCase()}.h`]: `#define ${name} ${value}\n` });
    const run = async (user, files, ...flags) => {
      const id = randomUUID();
      workspace.write(files);
      const metadata = ['USER', 'HOST', 'BRANCH_NAME'].map((key) => `--build_metadata=${key}=${user}`);
      const connection = [...MODES[mode](server.grpcUrl), `--bes_backend=${server.grpcUrl}`, `--invocation_id=${id}`];
      // Bazel's own process wrapper needs the libraries of its conda package.
      const libraries = ['--action_env=LD_LIBRARY_PATH', '--test_env=LD_LIBRARY_PATH'];
      const { stderr } = await workspace.bazel('test', ...connection, ...libraries, ...metadata, ...flags, '//:sum');
      const explanation = await api(server, `/builds/${id}/explain`);
      const { causes } = explanation;
      expect(causes.flatMap(({ listed }) => listed).filter(({ certain }) => !certain)).toEqual([]);
      return { id, stderr, ...explanation, summaries: causes.map(({ summary }) => summary) };
    };

    await workspace.bazel('clean');
    const main = await run('main', FILES);
    expect(main.summaries).toEqual(['these actions are new to this cache']);
    expectTimingToAgree(await api(server, `/builds/${main.id}/timing`), main.stderr);
    expect((await run('ann', define('A', 2))).summaries).toEqual(['a.h changed']);
    const second = await run('bob', { ...define('A', 1), ...define('B', 2) });
    expect(second.causes).toMatchObject([{ summary: 'b.h changed', actions: second.misses, comparedWith: [main.id] }]);

    const stripped = await run('bob', {}, '--linkopt=-Wl,-s');
    expect(stripped.causes).toMatchObject([
      { kind: 'argument', notes: expect.arrayContaining([expect.stringContaining('--linkopt=-Wl,-s was added')]) },
    ]);
    expect((await run('bob', define('B', 3))).summaries).toEqual(['b.h changed']);

    for (const value of [1, 2, 3]) {
      expect((await run('bob', {}, `--test_env=DEBUG=${value}`)).causes).toMatchObject([{ changed: ['DEBUG'] }]);
    }
    const edited = await run('bob', { 'data/cases.txt': 'two\n' });
    expect(edited.summaries).toEqual(['data/cases.txt changed']);
    expect(edited.causes[0].listed.map(({ output }) => output).join()).not.toContain('exited_prematurely');
    expect((await run('bob', {}, '--runs_per_test=2')).summaries).toEqual(['--runs_per_test runs tests again']);

    // These inputs fail, and so does every attempt. An earlier build on main passed.
    const failing = randomUUID();
    await expect(run('bob', define('B', -5), '--flaky_test_attempts=2', `--invocation_id=${failing}`)).rejects.toThrow(
      'FAILED in 2 out of 2',
    );
    expect(await api(server, `/builds/${failing}/test-cases`, { label: '//:sum' })).toMatchObject({
      configuration: { name: expect.stringMatching(/^\w+-fastbuild$/) },
      notes: [{ kind: 'fallback', attempts: 2 }],
      rows: [{ failures: 2, outcomes: [{ message: { summary: 'exited with error code 1' } }, { attempt: 2 }] }],
    });
    const judge = async () => (await api(server, `/builds/${failing}/test-verdicts`, { label: '//:sum' })).verdicts;
    await expect.poll(judge).toMatchObject([{ kind: 'new', baseline: { build: main.id } }]);
  });
});
