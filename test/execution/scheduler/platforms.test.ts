import { readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { getHostProperties } from '../../../src/execution/worker/host-properties.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KNOWN_PROPERTIES } from '../../../src/protocol/known-properties.ts';
import { LeaseState } from '../../../src/protocol/proto/bots.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { failure } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { PROJECT, serverProcess, workerProcess } from '../../support/processes.ts';
import { LOOPBACK_CHANNEL, testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';

/** Whether a bot with these properties is leased an action with this platform. The action leaves the queue either way. */
async function isLeased(client, platform, properties) {
  const { name } = await client.start(await client.action({ platform }));
  const bot = await TestBot.join(client, { properties });
  // An update that reports an ended lease is answered without waiting.
  const { leases } = await bot.update([{ id: 'old', state: LeaseState.CANCELLED }]);
  await client.call(Operations.method.cancelOperation, { name });
  return leases.length === 1;
}

/** Checks rows of an action's platform, a bot's properties, and whether the bot gets the action. */
async function expectLeases(client, rows) {
  for (const [platform, properties, expected] of rows) {
    expect(await isLeased(client, platform, properties), JSON.stringify({ platform, properties })).toBe(expected);
  }
}

/** Queues an action, and returns its operation's metadata as text. */
async function explainWait(client, platform) {
  const { updates } = await client.start(await client.action({ platform }));
  return Buffer.from(updates[0].metadata.value).toString();
}

describe('a platform property', () => {
  test("that Kiln knows is in the manual's table, with its use", () => {
    const rows = readFileSync(join(PROJECT, 'docs/execution.md'), 'utf8').matchAll(
      /^\| (.*?) \| (Matched|Setting|Ignored)/gm,
    );
    const documented = [...rows].flatMap(([, names, use]) =>
      names.split(', ').map((name) => `${name} ${use.toLowerCase()}`),
    );
    const known = KNOWN_PROPERTIES.flatMap(({ names, use }) => names.map((name) => `\`${name}\` ${use}`));
    expect(new Set(documented)).toEqual(new Set(known));
  });

  test('matches in any of its spellings, and never with another value', async () => {
    await expectLeases((await testServer()).client, [
      [{ Arch: 'x86_64' }, { ISA: 'x86-64' }, true],
      [{ ISA: 'x86-64' }, { arch: 'AMD64' }, true],
      [{ Arch: 'aarch64' }, { ISA: 'arm-a64' }, true],
      [{ Arch: 'arm64' }, { ISA: 'x86-64' }, false],
      [{ ISA: 'x86-avx2' }, { ISA: 'x86-64' }, false],
      [{ OsFamily: 'Darwin' }, { OSFamily: 'macos' }, true],
      [{ OSFamily: 'Windows' }, { OSFamily: 'linux' }, false],
      [{ Pool: 'Large' }, { pool: 'large' }, true],
      [{ Pool: 'large' }, {}, false],
      [{ 'container-image': 'docker://a:V1' }, { 'container-image': 'docker://a:v1' }, false],
      [{ GPU: 'yes' }, { gpu: 'yes' }, false],
    ]);
  });

  test('that names the default pool fits the workers that name no other', async () => {
    await expectLeases((await testServer()).client, [
      [{ Pool: 'default' }, {}, true],
      [{ Pool: 'default' }, { Pool: ['default', 'mac'] }, true],
      [{ Pool: 'default' }, { Pool: 'mac' }, false],
      [{ Pool: '', OSFamily: '', gpu: '' }, { Pool: 'mac' }, true],
    ]);
  });

  test('that asks for a privilege or another kernel must be offered', async () => {
    await expectLeases((await testServer()).client, [
      [{ dockerAddCapabilities: 'SYS_PTRACE', dockerPrivileged: 'False', 'workload-isolation-type': 'oci' }, {}, true],
      [{ dockerAddCapabilities: 'SYS_PTRACE,NET_ADMIN' }, {}, false],
      [{ dockerPrivileged: 'True' }, {}, false],
      [{ dockerPrivileged: 'True' }, { dockerPrivileged: 'true' }, true],
      [{ dockerUser: 'root' }, {}, false],
      [{ 'workload-isolation-type': 'firecracker' }, {}, false],
      [{ 'env-overrides': 'A=b' }, {}, false],
      [{ 'block-network': 'true' }, {}, false],
      [{ 'block-network': 'false', 'min-cores': '0' }, {}, true],
      [{ unixUID: '0' }, {}, false],
      [{ InputRootAbsolutePath: '/b' }, {}, false],
    ]);
  });

  test('that would be ignored is matched while a worker offers it', async () => {
    const { client } = await testServer();
    const gpu = { gceMachineType: 'a2-highgpu-1g' };
    await expectLeases(client, [[gpu, {}, true]]);
    await TestBot.join(client, { properties: { ...gpu, dockerRunAsRoot: 'true' } });
    await expectLeases(client, [
      [gpu, {}, false],
      [gpu, gpu, true],
      [{ dockerReuse: 'true', dockerRunAsRoot: 'false' }, {}, true],
    ]);
  });

  test('that the server ignores is ignored by a remote worker', async () => {
    const { client, grpcUrl } = await testServer({ ignoreProperty: ['input-root'] });
    await testWorker(grpcUrl);
    expect((await client.run({ run: 'echo ran', platform: { 'input-root': 'bad' } })).stdout).toBe('ran\n');
  });

  test('that a worker ignores fits it with any value', async () => {
    const properties = { 'kiln.ignores': ['gpu', 'label:*', 'arch'] };
    await expectLeases((await testServer()).client, [
      [{ gpu: 't4', 'label:team': 'web', ISA: 'rv64g' }, properties, true],
      [{ gpu: 't4', tpu: 'v5' }, properties, false],
    ]);
  });

  test('must name the pool of a reserved worker', async () => {
    const properties = { Pool: 'gpu', OSFamily: 'linux', 'kiln.reserved': 'true' };
    await expectLeases((await testServer()).client, [
      [{ pool: 'gpu' }, properties, true],
      [{}, properties, false],
      [{ OSFamily: 'linux' }, properties, false],
      [{ Pool: 'default' }, properties, false],
      [{ Pool: 'other' }, { ...properties, 'kiln.ignores': 'Pool' }, false],
    ]);
  });

  test('that holds a secret is not shown with its value', async () => {
    const { client } = await testServer();
    const metadata = await explainWait(client, { 'secret-env-overrides': 'A=hunter2' });
    expect(metadata).toContain('no worker offers "secret-env-overrides=…"');
    expect(metadata).not.toContain('hunter2');
  });
});

describe('a property set', () => {
  const start = (set) => {
    const config = `${LOOPBACK_CHANNEL}
instances:
  - name: ''
    storages: [!lru-storage &cas {size: 16M}]
    services:
      - !cas {storage: *cas}
      - !bytestream {storage: *cas}
      - !execution {scheduler: !memory-scheduler {storage: *cas, property-set: ${set}}}`;
    return testServer({ config });
  };
  const connect = async (set) => (await start(set)).client;

  test('that lists an alias as a wildcard turns off that alias alone', async () => {
    const { client, grpcUrl } = await start(
      '!dynamic-property-set {wildcard-property-keys: [min-cores, InputRootAbsolutePath]}',
    );
    await testWorker(grpcUrl);
    const platform = { 'min-cores': '512', InputRootAbsolutePath: 'bad' };
    expect((await client.run({ run: 'echo ran', platform })).stdout).toBe('ran\n');
    expect(await explainWait(client, { EstimatedCPU: '512' })).toContain('no worker is large enough');
  });

  test('that lists keys matches on them, and allows the properties that ask nothing of a worker', async () => {
    const client = await connect(
      '!dynamic-property-set {match-property-keys: [gceMachineType, pool], wildcard-property-keys: [dockerUser]}',
    );
    await expectLeases(client, [
      [{ gceMachineType: 'n2' }, {}, false],
      [{ gceMachineType: 'n2' }, { gceMachineType: 'n2' }, true],
      [{ dockerReuse: 'True', Pool: 'default', dockeruser: 'root', Arch: 'amd64' }, { ISA: 'x86-64' }, true],
      [{ Arch: 'arm64' }, { ISA: 'x86-64' }, false],
      [{ Pool: 'large' }, {}, false],
    ]);
    await expect(isLeased(client, { dockerPrivileged: 'True' })).rejects.toEqual(
      failure(Code.FAILED_PRECONDITION, '--ignore-property "dockerPrivileged"'),
    );
  });

  test('of labels finds the label in any spelling', async () => {
    const client = await connect(
      '!static-property-set {property-labels: [{label: a, properties: [[ISA, arm-a64]]}, {label: x, properties: [[ISA, x86-64]]}]}',
    );
    const platform = { Arch: 'x86_64', Pool: 'default', 'cache-silo-key': '1' };
    await expectLeases(client, [
      [platform, { ISA: 'x86-64' }, true],
      [platform, { ISA: 'arm-a64' }, false],
    ]);
  });
});

describe('a worker', () => {
  const listOffered = (...properties) => getHostProperties(properties).map((pair) => pair.join('='));

  test('offers one architecture, under whichever name it is given', () => {
    expect(listOffered(['arch', 'riscv64']).filter((text) => !text.startsWith('OSFamily'))).toEqual(['arch=riscv64']);
    expect(listOffered(['ISA', 'x86-avx2'])).toContainEqual(expect.stringMatching(/^Arch=/));
  });

  test('cannot be reserved without a pool', async () => {
    const refusal = failure(Code.INVALID_ARGUMENT, '--platform Pool=NAME');
    await expect(testWorker((await testServer()).grpcUrl, { reserved: true })).rejects.toEqual(refusal);
    await expect(testServer({ slots: 1, reserved: true })).rejects.toEqual(refusal);
  });

  test('takes what its flags say, and disregards a setting that it ignores', async () => {
    const { client, grpcUrl } = await testServer();
    const flags = ['--platform', 'pool=gpu', '--reserved', '--ignore-property', 'label:*'];
    await workerProcess(grpcUrl, [...flags, '--ignore-property', 'unixUID', '--sandbox', 'none']);
    const { stdout } = await client.run({
      run: 'echo ran',
      platform: { Pool: 'gpu', 'label:a': 'b', unixUID: '4321' },
    });
    expect(stdout).toBe('ran\n');
    expect(await explainWait(client, {})).toContain('reserved for its pool');
    expect(await explainWait(client, { Pool: 'gpu', dockerUser: 'root' })).toContain(
      'no worker offers "dockerUser=root"',
    );
  });
});

describeWith(['bubblewrap'], 'a worker with a sandbox', () => {
  test('honours the properties with which other servers choose the user and the input root', async () => {
    const { client } = await serverProcess();
    for (const [platform, expected] of [
      [{ dockerUser: 'root' }, '0 0 /kiln/root'],
      [{ dockerRunAsRoot: 'True' }, '0 0 /kiln/root'],
      [{ dockeruser: '1000:100', dockerRunAsRoot: 'False' }, '1000 100 /kiln/root'],
      [{ dockerUser: 'nobody', InputRootAbsolutePath: '/b/src' }, '65534 65534 /b/src'],
    ]) {
      expect((await client.run({ run: 'echo $(id -u; id -g; pwd)', platform })).stdout).toBe(`${expected}\n`);
    }
    const findNetwork = async (platform) => (await client.run({ run: 'readlink /proc/self/ns/net', platform })).stdout;
    const own = `${readlinkSync('/proc/self/ns/net')}\n`;
    expect(await findNetwork({ 'block-network': 'false' })).toBe(own);
    expect(await findNetwork({ 'block-network': 'true', dockerNetwork: 'standard' })).not.toBe(own);
    expect(await explainWait(client, { dockerUser: 'ubuntu' })).toContain('no worker offers "dockerUser=ubuntu"');
  });
});
