// Generates the spawns of a C++ project's build, for the benchmark of explanations.
import { hash } from 'node:crypto';
import type { SpawnInput, SpawnSpec } from './execution-log-writer.ts';

/** Most packages include this header, through others. */
export const BASE_HEADER = 'lib/p0/h0.h';

const SOURCES_PER_PACKAGE = 8;
const HEADERS_PER_PACKAGE = 4;
/** A package also has an archive and a link. */
export const SPAWNS_PER_PACKAGE = SOURCES_PER_PACKAGE + 2;
/** One package in this many depends on no other. */
const STANDALONE_INTERVAL = 10;
const TOOLCHAIN_FILES = 300;
const BIN = 'bazel-out/k8-fastbuild/bin';
const ENV = { PATH: '/bin:/usr/bin:/usr/local/bin', PWD: '/proc/self/cwd' };
const COMPILER_FLAGS = `-U_FORTIFY_SOURCE -fstack-protector -Wall -Wextra -Wthread-safety -Wself-assign
  -Wno-free-nonheap-object -fcolor-diagnostics -fno-omit-frame-pointer -ffunction-sections -fdata-sections -std=c++20
  -fPIC -O1 -g0 -DNDEBUG -iquote . -iquote ${BIN} -isystem external/toolchain/include -no-canonical-prefixes
  -Wno-builtin-macro-redefined -D__DATE__="redacted" -D__TIMESTAMP__="redacted" -D__TIME__="redacted"`.split(/\s+/);

export interface ProjectSpawn extends SpawnSpec {
  readonly target: string;
  readonly mnemonic: string;
  readonly args: string[];
  readonly env: Record<string, string>;
  readonly outputs: Record<string, string>;
  /** A text that differs exactly when the spawn's inputs do. */
  readonly inputsKey: string;
}

/** What a package passes on to those that depend on it. The nested sets are shared by identity, as Bazel's are. */
interface Package {
  readonly headers: SpawnInput[];
  readonly archives: SpawnInput[];
  readonly archivePaths: readonly string[];
  readonly usesBase: boolean;
}

/** Returns the spawns of each package, after those of its dependencies. `version` is the contents of the base header. */
export function generateProject(packageCount: number, version: string): ProjectSpawn[][] {
  const toolchain = Array.from({ length: TOOLCHAIN_FILES }, (_, n) =>
    createSource(`external/toolchain/include/s${n}.h`),
  );
  const packages: Package[] = [];
  return Array.from({ length: packageCount }, (_, number) => {
    const deps = listDependencies(number).map((each) => packages[each] as Package);
    const usesBase = number === 0 || deps.some((each) => each.usesBase);
    const directory = `lib/p${number}`;
    const createSpawn = (name: string, mnemonic: string, args: string[], inputs: SpawnInput[], paths: string[]) => {
      const inputsKey = `${paths[0]} ${usesBase ? version : ''}`;
      const outputs = Object.fromEntries(paths.map((path) => [path, hash('sha256', `${path} ${inputsKey}`)]));
      const target = `//${directory}:${name}`;
      return { target, mnemonic, args, env: ENV, inputs: [toolchain, ...inputs], outputs, inputsKey, durationMs: 900 };
    };
    const ownHeaders = Array.from({ length: HEADERS_PER_PACKAGE }, (_, n) => `${directory}/h${n}.h`).map((path) =>
      path === BASE_HEADER ? { path, contents: version } : createSource(path),
    );
    const headers = [...ownHeaders, ...deps.map((each) => each.headers)];
    const compiles = Array.from({ length: SOURCES_PER_PACKAGE }, (_, n) => {
      const source = `${directory}/s${n}.cc`;
      const object = `${BIN}/${directory}/_objs/lib/s${n}.pic.o`;
      const depFile = object.replace(/o$/, 'd');
      const own = [`-I${directory}`, `-DPACKAGE=${number}`, '-MD', '-MF', depFile, `-frandom-seed=${object}`];
      const args = ['/usr/bin/clang', ...COMPILER_FLAGS, ...own, '-c', source, '-o', object];
      return createSpawn('lib', 'CppCompile', args, [headers, createSource(source)], [depFile, object]);
    });
    const objects = compiles.map(getLastOutput);
    const library = `${BIN}/${directory}/liblib.a`;
    const archiveArgs = ['/usr/bin/ar', 'rcsD', library, ...objects.map(({ path }) => path)];
    const archive = createSpawn('lib', 'CppArchive', archiveArgs, objects, [library]);
    const archives = [getLastOutput(archive), ...deps.map((each) => each.archives)];
    const archivePaths = [...new Set([library, ...deps.flatMap((each) => each.archivePaths)])];
    const program = `${BIN}/${directory}/main`;
    const linkArgs = ['/usr/bin/clang', '-o', program, '-fuse-ld=lld', ...archivePaths, '-lstdc++', '-lm'];
    packages.push({ headers, archives, archivePaths, usesBase });
    return [...compiles, archive, createSpawn('main', 'CppLink', linkArgs, [archives], [program])];
  });
}

/** The graph's depth grows with the logarithm of its size, and many paths lead to each low-level package. */
function listDependencies(number: number): number[] {
  if (number === 0 || number % STANDALONE_INTERVAL === STANDALONE_INTERVAL - 1) return [];
  return [...new Set([2, 3, 7].map((divisor) => Math.floor(number / divisor)))];
}

function createSource(path: string): SpawnInput {
  return { path, contents: `the text of ${path}` };
}

function getLastOutput({ outputs }: ProjectSpawn): { path: string; contents: string } {
  const [path, contents] = Object.entries(outputs).at(-1) as [string, string];
  return { path, contents };
}
