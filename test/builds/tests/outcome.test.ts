import { expect, test } from 'vitest';
import { computeOutcome } from '../../../src/builds/tests/outcome.ts';

const attempt = (status, more) => ({ run: 1, shard: 1, attempt: 1, status, startedAt: 1000, durationMs: 500, ...more });

test('an attempt that fails as its build is interrupted is neither a failure nor a flake', () => {
  const runs = [attempt('passed'), attempt('failed', { run: 2 })];
  expect(computeOutcome(runs, 60_000)).toMatchObject({ status: 'failed', flake: 'runs' });
  expect(computeOutcome(runs, 1600)).toBeUndefined();
});

test('a pass in one configuration does not make a failure in another a flake, also if they were stored without ids', () => {
  for (const ids of [['a', 'b'], []]) {
    const runs = [attempt('passed', { configuration: ids[0] }), attempt('failed', { configuration: ids[1] })];
    expect(computeOutcome(runs)).toMatchObject({ status: 'failed', flake: undefined });
  }
});
