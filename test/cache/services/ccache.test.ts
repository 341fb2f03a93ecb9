import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { run } from '../../support/bazel.ts';
import { guardedServer } from '../../support/keys.ts';
import { tempDir } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['ccache', 'g++'], 'ccache', () => {
  test.each(['subdirs', 'bazel'])(
    "with the layout %s shares a compilation through /kv/, by its key's role",
    async (layout) => {
      const { httpUrl, keys } = await guardedServer();
      const cwd = tempDir();
      writeFileSync(join(cwd, 'a.cc'), 'int answer() { return 42; }\n');

      /** Compiles with an empty local cache, as another machine would. */
      async function compile(role) {
        const storage = `${httpUrl}/kv/ccache|layout=${layout}|bearer-token=${keys[role]}|connect-timeout=30000|operation-timeout=30000`;
        const env = { PATH: process.env.PATH, CCACHE_DIR: tempDir(), CCACHE_REMOTE_STORAGE: storage };
        await run('ccache', ['g++', '-c', 'a.cc', '-o', `${role}.o`], { cwd, env });
        const { stdout } = await run('ccache', ['--print-stats'], { env });
        return /^cache_miss\t0$/m.test(stdout) ? 'hit' : 'miss';
      }

      const outcomes = [];
      for (const role of ['execute', 'write', 'read']) outcomes.push(await compile(role));
      expect(outcomes).toEqual(['miss', 'miss', 'hit']);
      expect(readFileSync(join(cwd, 'read.o'))).toEqual(readFileSync(join(cwd, 'write.o')));
    },
  );
});
