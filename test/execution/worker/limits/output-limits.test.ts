import { beforeAll, describe, expect, test } from 'vitest';
import { Code } from '../../../../src/lib/errors.ts';
import { failure } from '../../../support/blobs.ts';
import { serverProcess } from '../../../support/processes.ts';
import { suiteScope } from '../../../support/scope.ts';

const fill = (mebibytes) => `mkdir -p out; for i in $(seq ${mebibytes}); do head -c 1M /dev/urandom >out/$i; done`;

describe('the built-in worker of a 64 MiB store', () => {
  const scope = suiteScope();
  let client;
  beforeAll(async () => {
    ({ client } = await serverProcess(['--slots', '1', '--sandbox', 'none', '--max-size', '64M'], { scope }));
  });

  test.each([
    ['fails', 'exit 1', undefined, Code.OK],
    ['times out', 'sleep 20', { seconds: 2n }, Code.DEADLINE_EXCEEDED],
  ])('keeps only the small outputs of an action that %s, and says so', async (_, ending, timeout, code) => {
    const run = `echo report >test.xml; ${fill(5)}; ${ending}`;
    const { status, result, stderr } = await client.run({ run, outputs: ['out', 'test.xml'], timeout });
    expect(status.code).toBe(code);
    expect([result.outputDirectories, result.outputFiles.map(({ path }) => path)]).toEqual([[], ['test.xml']]);
    expect(stderr).toMatch(/kiln: left out "out", .* only 4 MiB .*failed-output-size=SIZE/);
  });

  test('refuses outputs that add up to more than half of the store', async () => {
    const { status } = await client.run({ run: fill(33), outputs: ['out'] });
    expect(status).toEqual(failure(Code.FAILED_PRECONDITION, /33 MiB, over the limit of 32 MiB.*output-size=SIZE/));
  });

  test('accepts the largest blob that the store does, and counts copies of it once', async () => {
    const { status, result } = await client.run({ run: 'truncate -s 32M a b', outputs: ['a', 'b'] });
    expect([status.code, result.outputFiles.length]).toEqual([Code.OK, 2]);
  });
});
