import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/processes.ts';
import { tempDir } from '../support/scope.ts';

test.each([
  ['cache', "import { a } from '../../core/a.ts';", ''],
  ['core', "import type { A } from '../../cache/a.ts';", 'core may not import'],
  ['worker', "await import('../../execution/a.ts');", 'worker may not import'],
  ['utils', '', 'in no layer'],
])('in %s, "%s" gives "%s"', (folder, code, problem) => {
  const source = tempDir();
  mkdirSync(join(source, folder));
  writeFileSync(join(source, folder, 'file.ts'), code);
  const run = spawnSync(process.execPath, [join(PROJECT, 'scripts/check-imports.js'), source], { encoding: 'utf8' });
  expect(run).toMatchObject({ status: problem ? 1 : 0, stderr: expect.stringContaining(problem) });
});
