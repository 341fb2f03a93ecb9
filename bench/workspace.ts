import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createScratchDirectory } from './server.ts';

export const TARGETS_PER_PACKAGE = 10;

/**
 * Creates a git repository of genrules, and returns its path. Each rule has a source file, and depends on the rule
 * before it and on one in another package.
 */
export function generateWorkspace(packages = 200): string {
  const root = createScratchDirectory();
  for (const name of ['WORKSPACE', 'stubs', '.bazelignore'])
    cpSync(fileURLToPath(new URL(`../examples/bazel/${name}`, import.meta.url)), join(root, name), { recursive: true });
  for (let index = 0; index < packages; index++) {
    const directory = join(root, `p${index}`);
    mkdirSync(directory);
    const rules = Array.from({ length: TARGETS_PER_PACKAGE }, (_, n) => {
      writeFileSync(join(directory, `s${n}.txt`), `source ${n} of package ${index}\n`.repeat(50));
      const srcs = [`s${n}.txt`, n > 0 && `:t${n - 1}`, index > 0 && `//p${index >> 1}:t${n}`].filter(Boolean);
      return `genrule(name = "t${n}", srcs = ${JSON.stringify(srcs)}, outs = ["t${n}.out"], cmd = "cksum $(SRCS) >$@")`;
    });
    writeFileSync(
      join(directory, 'BUILD'),
      ['package(default_visibility = ["//visibility:public"])', ...rules].join('\n'),
    );
  }
  return commitAll(root);
}

/** Creates a git repository of examples/bazel, and returns its path. */
export function copyExampleWorkspace(): string {
  const root = createScratchDirectory();
  cpSync(fileURLToPath(new URL('../examples/bazel', import.meta.url)), root, { recursive: true });
  return commitAll(root);
}

function commitAll(root: string): string {
  const git = (...args: string[]) =>
    execFileSync('git', ['-c', 'user.name=bench', '-c', 'user.email=bench@localhost', ...args], { cwd: root });
  git('init', '--quiet', '--initial-branch=main');
  git('add', '--all');
  git('commit', '--quiet', '--message=Generate');
  return root;
}
