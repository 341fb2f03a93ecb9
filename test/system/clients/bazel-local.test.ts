import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { serverProcess } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { offlineBazel } from './offline-bazel.ts';
import { digestsOf } from './user.ts';

/** The rule compiles as rules_cc does, with the PWD that keeps the execution root's path out of the debug information. */
const RULES = `
def _run(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    ctx.actions.run(
        executable = ctx.attr.argv[0],
        arguments = [word.replace("$@", out.path) for word in ctx.attr.argv[1:]],
        inputs = ctx.files.srcs,
        outputs = [out],
        env = {"PATH": "/usr/bin:/bin", "PWD": "/proc/self/cwd"},
        use_default_shell_env = True,
    )
    return [DefaultInfo(files = depset([out]))]

run = rule(_run, attrs = {"argv": attr.string_list(), "srcs": attr.label_list(allow_files = True)})
`;

const FILES = {
  'rules.bzl': RULES,
  BUILD: `
load(":rules.bzl", "run")
run(name = "debug", srcs = ["main.cc"], argv = ["/usr/bin/g++", "-g", "-c", "main.cc", "-o", "$@"])
run(name = "probe", srcs = ["probe.sh"], argv = ["/bin/bash", "probe.sh", "$@"])
`,
  'main.cc': 'int main() { return sizeof __FILE__; }\n',
  'probe.sh': `exec >$1 2>&1
env | sort; umask; grep SigBlk /proc/self/status; ls /proc/self/fd; kill -0 -- -$$; stat -c '%n %a' $1 /tmp`,
};

describeWith(['bazel-9', 'bubblewrap', 'g++'], 'Bazel 9', () => {
  test('gets the same bytes from a remote action as from a local one', async () => {
    const workspace = await offlineBazel(9, FILES, thisTest);
    const { grpcUrl } = await serverProcess(['--sandbox', 'bubblewrap']);
    const build = async (...flags) => {
      await workspace.bazel('clean');
      // Bazel's own process wrapper needs the libraries of its conda package.
      await workspace.bazel('build', '--action_env=LD_LIBRARY_PATH', ...flags, '//...');
      const object = readFileSync(workspace.path('bazel-bin/debug.out'));
      // Bazel adds TMPDIR to a local action, and does not send it.
      return [digestsOf({ object }), workspace.text('bazel-bin/probe.out').replace(/^TMPDIR=.*\n/m, '')];
    };
    const local = await build('--spawn_strategy=local');
    expect(await build('--spawn_strategy=remote', `--remote_executor=${grpcUrl}`)).toEqual(local);
  });
});
