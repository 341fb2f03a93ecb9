import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratchFolder } from './server.js';

const [PACKAGES, TARGETS_EACH] = [200, 10];

/** A git repository of 2,000 genrules. Each has a source, and depends on the one before it and on one of another package. */
export function generateWorkspace() {
  const root = scratchFolder();
  for (const name of ['WORKSPACE', 'stubs', '.bazelignore'])
    cpSync(fileURLToPath(new URL(`../examples/bazel/${name}`, import.meta.url)), join(root, name), { recursive: true });
  for (let place = 0; place < PACKAGES; place++) {
    const folder = join(root, `p${place}`);
    mkdirSync(folder);
    const rules = Array.from({ length: TARGETS_EACH }, (_, n) => {
      writeFileSync(join(folder, `s${n}.txt`), `source ${n} of package ${place}\n`.repeat(50));
      const srcs = [`s${n}.txt`, n > 0 && `:t${n - 1}`, place > 0 && `//p${place >> 1}:t${n}`].filter(Boolean);
      return `genrule(name = "t${n}", srcs = ${JSON.stringify(srcs)}, outs = ["t${n}.out"], cmd = "cksum $(SRCS) >$@")`;
    });
    writeFileSync(
      join(folder, 'BUILD'),
      ['package(default_visibility = ["//visibility:public"])', ...rules].join('\n'),
    );
  }
  const labels = Array.from(
    { length: PACKAGES * TARGETS_EACH },
    (_, n) => `//p${n % PACKAGES}:t${Math.floor(n / PACKAGES)}`,
  );
  writeFileSync(
    join(root, 'BUILD'),
    `filegroup(name = "all_of_them", srcs = ${JSON.stringify(labels)}, tags = ["manual"])`,
  );
  const git = (...args) =>
    execFileSync('git', ['-c', 'user.name=bench', '-c', 'user.email=bench@localhost', ...args], { cwd: root });
  git('init', '--quiet', '--initial-branch=main');
  git('add', '--all');
  git('commit', '--quiet', '--message=Generate');
  return root;
}
