import { mkdtempSync, realpathSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, onTestFinished } from 'vitest';
import { removeTree } from '../../src/execution/worker/remove-tree.ts';
import { Teardown } from '../../src/lib/async/teardown.ts';
import { tryOrError } from '../../src/lib/results.ts';
import { GiB } from '../../src/lib/units.ts';

/** Owns what the running test starts, and undoes it last first. */
export const thisTest = { defer: (step) => onTestFinished(async () => void (await step())) };

/** The same for what a whole suite shares. */
export function suiteScope() {
  const teardown = new Teardown();
  afterAll(() => teardown[Symbol.asyncDispose]());
  return teardown;
}

export function tempDir(scope = thisTest, under = tmpdir()) {
  const path = realpathSync(mkdtempSync(join(under, 'kiln-test-')));
  scope.defer(() => removeTree(path));
  return path;
}

/**
 * A `tempDir` for data whose way to the disk is not what the test is about. It is in memory if there is ample room,
 * which there is not in a container with Docker's defaults.
 */
export function memoryDir(scope = thisTest) {
  const stats = tryOrError(() => statfsSync('/dev/shm'));
  const hasRoom = !(stats instanceof Error) && stats.bavail * stats.bsize > 4 * GiB;
  return tempDir(scope, hasRoom ? '/dev/shm' : tmpdir());
}
