import { dirname } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../../src/lib/units.ts';
import { failure } from '../../../support/blobs.ts';
import { plainUser, workerProcess } from '../../../support/processes.ts';
import { suiteScope } from '../../../support/scope.ts';
import { testServer } from '../../../support/server.ts';
import { describeWith } from '../../../support/tools.ts';
import { LIMIT_FLAGS, processCases, sandboxCases, usageCases } from './limit-cases.ts';
import { expectStopped, holdMemory } from './runaways.ts';

const DISK = { 'disk-limit': '8M' };

function setUpSuite({ sandbox, asPlainUser, enforcement }) {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    const { client, grpcUrl } = await testServer({ scope, maxSize: 256 * MiB });
    const args = ['--sandbox', sandbox, ...LIMIT_FLAGS];
    args.push('--sandbox-mount', dirname(process.execPath), ...(asPlainUser ? ['--cgroups', 'off'] : []));
    const worker = await workerProcess(grpcUrl, args, { scope, user: asPlainUser ? plainUser(scope) : undefined });
    expect(worker.sandbox).toMatch(/each action is limited to 416 MiB of memory, 40 processes and .* of disk/);
    expect(worker.sandbox).toContain(enforcement);
    fixture.client = client;
  });
  return fixture;
}

function diskCases(fixture) {
  test.each([
    ['its root', 'head -c 30M /dev/zero >big; sleep 20'],
    ['/tmp', 'head -c 30M /dev/zero >/tmp/big; sleep 20'],
    ['/var/tmp', 'head -c 30M /dev/zero >/var/tmp/big; sleep 20'],
    ['stderr', 'head -c 30M /dev/zero >&2; sleep 20'],
    ['a deleted file', 'exec 3>/tmp/big; rm /tmp/big; head -c 30M /dev/zero >&3; sleep 20'],
    ['empty files', 'mkdir /tmp/many; cd /tmp/many; seq 3000 | xargs touch; sleep 20'],
    ['preallocated space', 'touch big; fallocate --keep-size -l 30M big; sleep 20'],
    ['a file with an old time', 'fallocate -l 30M big; touch -d 2001-01-01 big; sleep 20'],
    ['a sparse stdout', 'truncate -s 1G /dev/stdout'],
  ])('the disk limit counts %s', (_, run) =>
    expectStopped(fixture.client, { run, platform: DISK }, /disk limit of 8 MiB.*disk-limit=SIZE/),
  );

  test('inputs, holes and further links to a file do not count', async () => {
    const run = 'truncate -s 10G /tmp/holes; head -c 5M /dev/zero >a; ln a b; ln a c; exec 3>>a 4<big; sleep 1.2';
    const { status } = await fixture.client.run({ run, inputs: { big: 'x'.repeat(12 * MiB) }, platform: DISK });
    expect(status.code).toBe(Code.OK);
  });

  test.each([{}, { 'recycle-runner': 'true' }])('outputs count by their length, with %o', async (more) => {
    const spec = { run: 'truncate -s 5M a b', outputs: ['a', 'b'], platform: { ...DISK, ...more } };
    expect((await fixture.client.run(spec)).status).toEqual(failure(Code.FAILED_PRECONDITION, 'disk limit of 8 MiB'));
  });

  test('a runaway keeps the start and the end of its output, which says that it was cut', async () => {
    const spec = { run: 'echo first; yes | head -c 30M; sleep 20', platform: DISK };
    const stdout = await fixture.client.text((await expectStopped(fixture.client, spec, 'disk limit')).stdoutDigest);
    expect(stdout).toMatch(/^first\n[y\n]+kiln: .* MiB of output was cut here/);
    expect(stdout.length).toBeLessThan(300 * KiB);
  });

  test('a recycled workspace is limited', () =>
    expectStopped(
      fixture.client,
      { run: 'head -c 30M /dev/zero >/tmp/big; sleep 20', platform: { ...DISK, 'recycle-runner': 'true' } },
      'disk limit of 8 MiB',
    ));

  test('what earlier actions left in a recycled workspace fails no later one', async () => {
    const spec = { run: 'head -c 3M /dev/zero >$(mktemp)', platform: { ...DISK, 'recycle-runner': 'true' } };
    for (let count = 0; count < 5; count++) expect((await fixture.client.run(spec)).status.code).toBe(Code.OK);
  });

  test("a recycled workspace's new inputs fail no action", async () => {
    const platform = { 'disk-limit': '4M', 'recycle-runner': 'true' };
    await fixture.client.run({ run: 'true', platform });
    const second = await fixture.client.run({ run: 'echo ran', inputs: { big: 'y'.repeat(6 * MiB) }, platform });
    expect(second).toMatchObject({ status: { code: Code.OK }, stdout: 'ran\n' });
  });

  test.each([
    ['memory-limit', 'lots', /memory-limit: "lots" is not a size/],
    ['disk-limit', '512', /disk-limit: "512" is less than 1 MiB/],
  ])('%s=%s is refused', async (name, value, message) => {
    const outcome = await fixture.client.run({ platform: { [name]: value } }).then(
      ({ status }) => status,
      (error) => error,
    );
    expect(outcome).toEqual(failure(Code.INVALID_ARGUMENT, message));
  });

  test('a limit above what the worker has is lowered to that', () =>
    expectStopped(
      fixture.client,
      { run: holdMemory(1024), platform: { 'memory-limit': '1T' } },
      /memory limit of 512 MiB.*all that the worker can spare; raise its --memory/,
    ));
}

describeWith(['bubblewrap', 'cgroups'], 'with control groups and bubblewrap', () => {
  const fixture = setUpSuite({ sandbox: 'bubblewrap', enforcement: 'with cgroup v' });
  for (const cases of [processCases, usageCases, sandboxCases]) cases(fixture);
});

describeWith(['cgroups'], 'with control groups and no sandbox', () => {
  const fixture = setUpSuite({ sandbox: 'none', enforcement: 'with cgroup v' });
  processCases(fixture);
  usageCases(fixture);

  test('a command is in its groups from its start, with a CPU weight that follows its estimate', async () => {
    const args = ['/bin/cat', '/proc/self/cgroup'];
    expect((await fixture.client.run({ args })).stdout.match(/\/kiln-worker-/g).length).toBeGreaterThanOrEqual(3);
    const run = 'cat /sys/fs/cgroup/cpu$(grep -E ":cpu[:,]" /proc/self/cgroup | cut -d: -f3)/cpu.shares';
    expect((await fixture.client.run({ run })).stdout).toBe('1024\n');
    expect((await fixture.client.run({ run, platform: { EstimatedCPU: '3' } })).stdout).toBe('3072\n');
  });
});

describeWith(['bubblewrap'], 'by watching, as a plain user', () => {
  const fixture = setUpSuite({ sandbox: 'bubblewrap', asPlainUser: true, enforcement: 'by watching' });
  for (const cases of [processCases, usageCases, sandboxCases, diskCases]) cases(fixture);
});
