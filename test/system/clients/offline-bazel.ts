import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { QUICK_JVM } from '../../support/bazel.ts';
import { clientProgram } from '../../support/tools.ts';
import { newUser } from './user.ts';

/** Replaces all that Bazel's own tools would download for a genrule or a test. */
function cutDependencies(tools) {
  const edit = (name, change) => writeFileSync(join(tools, name), change(readFileSync(join(tools, name), 'utf8')));
  edit('MODULE.bazel', () => 'module(name = "bazel_tools")\nregister_toolchains("//tools/test:all")\n');
  edit('tools/BUILD', () =>
    ['host_platform', 'internal_platform']
      .map((name) => `platform(name = "${name}", visibility = ["//visibility:public"])\n`)
      .join(''),
  );
  edit('tools/test/BUILD', (text) =>
    text
      .replace(/load\("@rules_shell.*/, '')
      .replaceAll('sh_binary(', 'filegroup(')
      .replaceAll(/select\(\{.*?\}\)/gs, '["dummy.sh"]')
      .replaceAll(/"@remote_coverage_tools.*"/g, '":runtime"'),
  );
}

/** A workspace with these files for Bazel 7 or later, which needs no network as long as it uses no module. */
export async function offlineBazel(major, files, scope) {
  const program = clientProgram(`bazel-${major}`, 'bazel');
  const libraries = join(program, '../../conda/lib');
  const env = { JAVA_HOME: join(libraries, 'jvm'), LD_LIBRARY_PATH: libraries };
  const user = newUser({ ...files, 'MODULE.bazel': '' }, { scope, env });
  const [install, tools, platforms] = ['install', 'tools', 'project/platforms'].map((name) => join(user.home, name));
  const startup = [
    ...['--nosystem_rc', '--max_idle_secs=300', `--install_base=${install}`, `--output_user_root=${user.home}/output`],
    QUICK_JVM,
  ];
  const bazel = (...args) => user.run(program, ...startup, ...args);
  scope.defer(() => bazel('shutdown'));
  await bazel('version');
  cpSync(join(install, 'embedded_tools'), tools, { recursive: true });
  cutDependencies(tools);
  user.write({
    'platforms/MODULE.bazel': 'module(name = "platforms")\n',
    '.bazelrc': [
      `common --registry=file://${user.home}/no-registry --override_repository=bazel_tools=${tools}`,
      `common --incompatible_autoload_externally=`,
      'try-import %workspace%/user.bazelrc',
      major < 9 ? `common --override_module=platforms=${platforms} --noenable_workspace` : '',
    ].join('\n'),
  });
  return { ...user, bazel };
}
