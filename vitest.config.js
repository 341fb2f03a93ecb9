import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** Long for their size, by which files are otherwise ordered. One that came last would keep a single core busy. */
const LONG = /\/(durability|faults|runs|fleet)\/|bazel|builds\.test|end-to-end|actions\.test/;

class LongFirst extends BaseSequencer {
  async sort(files) {
    const sorted = await super.sort(files);
    return sorted.toSorted((a, b) => LONG.test(b.moduleId) - LONG.test(a.moduleId));
  }
}

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    // The tests mostly wait for the servers that they start, so no core need be kept free.
    maxWorkers: '100%',
    // Loading the server anew for each file would take minutes.
    isolate: false,
    sequence: { sequencer: LongFirst },
    // These only end a test that hangs. No test asserts a speed.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 60_000, interval: 20 } },
  },
});
