import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/processes.ts';
import { tempDir } from '../support/scope.ts';

test.each([
  ['cache/services', "import { a } from '../../lib/a.ts';", ''],
  ['cache/services', "import { a } from '../storage/a.ts';", ''],
  ['protocol/wire', "import { a } from '../a.ts';", ''],
  ['app/server', "import { a } from '../../cache/storage/backends/a.ts';", ''],
  ['lib', "import type { A } from '../cache/storage/a.ts';", 'may not import cache/storage/a.ts'],
  ['builds', "import { a } from '../execution/logstream/a.ts';", 'may not import'],
  ['execution/worker', "await import('../scheduler/a.ts');", 'may not import'],
  ['ci/runner', "import { a } from '../runs/a.ts';", 'may not import'],
  ['ci/runner', "import { a } from '../workflows/a.ts';", 'may not import'],
  ['cache/storage', "import { a } from '../services/a.ts';", 'may not import'],
  ['protocol/proto', "import { a } from '../a.ts';", 'may not import'],
  ['app/web', "import { a } from '../config/a.ts';", 'may not import'],
  ['ci/snapshots', "import { a } from '../../cache/storage/backends/a.ts';", 'may not import'],
  ['utils', '', 'in no layer'],
  ['cache/utils', '', 'in no layer'],
])('in %s, "%s" gives "%s"', (directory, code, problem) => {
  const source = tempDir();
  mkdirSync(join(source, directory), { recursive: true });
  writeFileSync(join(source, directory, 'file.ts'), code);
  const run = spawnSync(process.execPath, [join(PROJECT, 'scripts/check-imports.js'), source], { encoding: 'utf8' });
  expect(run).toMatchObject({ status: problem ? 1 : 0, stderr: expect.stringContaining(problem) });
});
