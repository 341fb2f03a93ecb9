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
import { buildBundle } from './bundle.ts';

const BUILD_SCRIPT = fileURLToPath(new URL('../../scripts/build.js', import.meta.url));

export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  await build(project);
  project.onTestsRerun(() => build(project));
  return removeKilledWorkersGroups;
}

/** Tests end their workers with SIGKILL. Each worker removes the groups of those before it, which leaves the last. */
async function removeKilledWorkersGroups(): Promise<void> {
  const base = tryOrError(CGROUP_V1.openBase);
  if (!(base instanceof Error)) await removeAbandonedGroups(base);
}

async function build(project: TestProject): Promise<void> {
  execFileSync(process.execPath, [BUILD_SCRIPT], { stdio: 'inherit' });
  if (!process.env.KILN_TEST_FULL) project.provide('bundle', await buildBundle());
}
