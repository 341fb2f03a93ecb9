import { execFile } from 'node:child_process';
import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { machine } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { PROJECT } from './processes.ts';
import { tempDir } from './scope.ts';

export const run = promisify(execFile);

/** A server that lives for seconds would spend more on optimising than it gains. */
export const QUICK_JVM = '--host_jvm_args=-XX:TieredStopAtLevel=1';

/** Debian's Bazel has TLS only if it finds Netty's OpenSSL library, under a name that Debian does not give it. */
function tlsFlags(folder) {
  const library = `/usr/lib/${machine()}-linux-gnu/jni/libnetty-tcnative.so`;
  if (!existsSync(library)) return [];
  cpSync(library, join(folder, 'libnetty_tcnative.so'));
  return [`--host_jvm_args=-Djava.library.path=${folder}:/usr/share/bazel`];
}

/** A copy of the example, with a Bazel server of its own. `startupFlags` are for that server. */
export async function exampleWorkspace(scope, startupFlags = []) {
  const folder = tempDir(scope);
  const path = join(folder, 'workspace');
  const startup = [
    `--output_user_root=${folder}/output`,
    '--nohome_rc',
    '--max_idle_secs=300',
    QUICK_JVM,
    ...tlsFlags(folder),
    ...startupFlags,
  ];
  const bazel = (...args) => run('bazel', [...startup, ...args], { cwd: path });
  cpSync(join(PROJECT, 'examples/bazel'), path, { recursive: true });
  scope.defer(() => bazel('shutdown'));

  /** Builds from clean with these lines in the .bazelrc. Returns Bazel's count of its actions, by how each was done. */
  async function cleanBuild(bazelrc, ...args) {
    writeFileSync(join(path, 'user.bazelrc'), bazelrc);
    await bazel('clean');
    const { stderr } = await bazel(...args);
    const kinds = /^INFO: \d+ process(?:es)?: (.*)\.$/m.exec(stderr)[1].split(', ');
    const { internal: _, ...counts } = Object.fromEntries(
      kinds.map((kind) => [kind.replace(/^\d+ /, ''), Number.parseInt(kind, 10)]),
    );
    return counts;
  }

  return { path, bazel, cleanBuild, bin: (await bazel('info', 'bazel-bin')).stdout.trim() };
}
