import { mkdtempSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, onTestFinished } from 'vitest';
import { removeTree } from '../../src/execution/worker/remove-tree.ts';
import { Teardown } from '../../src/lib/async/teardown.ts';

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
