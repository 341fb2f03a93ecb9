/*
 * Tests import src/, but the threads and processes that they start load dist/. This brings dist/ up to date before each
 * run, so that both are the same code.
 */

import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { TestProject } from 'vitest/node';
import { CGROUP_V1 } from '../../src/execution/worker/limits/cgroup-v1.ts';
import { removeAbandonedGroups } from '../../src/execution/worker/limits/control-groups.ts';
import { tryOrError } from '../../src/lib/results.ts';

const BUILD_SCRIPT = fileURLToPath(new URL('../../scripts/build.js', import.meta.url));

export default function setup(project: TestProject): () => Promise<void> {
  build();
  project.onTestsRerun(build);
  return removeKilledWorkersGroups;
}

/** Tests end their workers with SIGKILL. Each worker removes the groups of those before it, which leaves the last. */
async function removeKilledWorkersGroups(): Promise<void> {
  const base = tryOrError(CGROUP_V1.openBase);
  if (!(base instanceof Error)) await removeAbandonedGroups(base);
}

function build(): void {
  execFileSync(process.execPath, [BUILD_SCRIPT], { stdio: 'inherit' });
}
