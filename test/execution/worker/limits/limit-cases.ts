import { expect, test } from 'vitest';
import { Code } from '../../../../src/lib/errors.ts';
import { MiB } from '../../../../src/lib/units.ts';
import { readResourceUsage } from '../../../../src/protocol/resource-usage.ts';
import { expectStopped, holdMemory, persistent } from './runaways.ts';

/* The cases for every way of limiting memory and processes. `fixture.client` reaches a worker with `LIMIT_FLAGS`. */

export const LIMIT_FLAGS = ['--slots', '4', '--memory', '512M', '--process-limit', '40'];
const MEMORY = { 'memory-limit': '48M' };

export function processCases(fixture) {
  test.each([
    ['one process', holdMemory(200)],
    ['several processes', `for i in 1 2 3 4 5 6; do ${holdMemory(16, 60)} & done; wait`],
    ['a child whose failure is ignored', `(${holdMemory(200, 1)}); true`],
  ])('the memory limit stops %s', (_, run) =>
    expectStopped(fixture.client, { run, platform: MEMORY }, /memory limit of 48 MiB.*memory-limit=SIZE.*512 MiB/),
  );

  test('the process limit stops many processes', () =>
    expectStopped(
      fixture.client,
      { run: 'for i in $(seq 80); do sleep 60 & done; wait' },
      /limit of 40 processes and threads.*--process-limit/,
    ));
}

export function usageCases(fixture) {
  test('peak memory and CPU time are recorded, without the page cache', async () => {
    const spin = 'timeout 20 sh -c "ulimit -t 1; while :; do :; done"';
    const run = `head -c 150M /dev/zero >big; cat big >/dev/null; ${holdMemory(32, 1)} & ${spin}; wait`;
    const { status, result } = await fixture.client.run({ run, platform: { 'memory-limit': '100M' } });
    expect(status.code).toBe(Code.OK);
    const { peakMemoryBytes, cpuTimeMs } = readResourceUsage(result.executionMetadata);
    expect(peakMemoryBytes).toSatisfy((bytes) => bytes >= 32 * MiB && bytes < 75 * MiB);
    expect(cpuTimeMs).toBeGreaterThan(500);
  });
}

export function sandboxCases(fixture) {
  test('an action may not take 1 GiB under --memory 512M', () =>
    expectStopped(fixture.client, { run: holdMemory(1024) }, 'memory limit of 416 MiB'));

  test.each(['/dev/shm', '/dev'])('files in %s count as memory', (directory) =>
    expectStopped(
      fixture.client,
      { run: `head -c 100M /dev/zero >${directory}/big; sleep 20`, platform: MEMORY },
      'memory limit of 48 MiB',
    ),
  );

  test('memory that forked processes share counts once', async () => {
    const run = 'big=$(head -c 12M /dev/zero | tr "\\0" x); for i in 1 2 3 4 5 6 7 8; do (sleep 0.5; :) & done; wait';
    expect(await fixture.client.run({ run, platform: { 'memory-limit': '64M' } })).toMatchObject({
      status: { code: Code.OK },
    });
  });

  test('a persistent worker is limited, and has its usage recorded for each action', async () => {
    const platform = { 'memory-limit': '100M' };
    const { result } = await fixture.client.run(persistent(':', platform));
    expect(readResourceUsage(result.executionMetadata).peakMemoryBytes).toBeGreaterThan(MiB);
    await expectStopped(fixture.client, persistent(holdMemory(300), platform), 'memory limit of 100 MiB');
    expect((await fixture.client.run(persistent(':', platform))).result.exitCode).toBe(0);
  });
}
