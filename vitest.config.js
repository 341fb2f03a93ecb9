import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** Vitest starts the largest files first. These are small but slow, and would leave the other cores idle if they came last. */
const LONG =
  /\/(durability|faults|runs|runner|fleet|clients|formats|project|simulation)\/|bazel|builds\.test|end-to-end|actions\.test|cgroup-v2/;

class LongFirst extends BaseSequencer {
  async sort(files) {
    const sorted = await super.sort(files);
    return sorted.toSorted((a, b) => LONG.test(b.moduleId) - LONG.test(a.moduleId));
  }
}

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: ['test/support/global-setup.ts'],
    setupFiles: ['test/support/setup.ts'],
    // The tests often wait for a timer or a disk. One worker more than there are cores uses that time.
    maxWorkers: availableParallelism() + 1,
    // Loading the server anew for each file would take minutes.
    isolate: false,
    sequence: { sequencer: LongFirst },
    // These only end a test that hangs. No test asserts a speed.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 60_000, interval: 20 } },
  },
});
