import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { findDigestFunction } from '../../../src/protocol/digest-function.ts';
import { ReferenceStorage } from '../../../src/protocol/proto/buildstream.ts';
import { blob, failure } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { TestClient } from '../../support/client.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln, workerProcess } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, testServer } from '../../support/server.ts';

const CAS = casOver('!lru-storage {size: 8M}');

test("a file in BuildGrid's oldest style runs actions, on several channels and instances, across a kill", async () => {
  const dir = tempDir();
  const config = join(dir, 'server.conf');
  writeFileSync(
    config,
    `server:
  - !channel {address: "unix://${dir}/kiln.sock", insecure_mode: true}
  - !channel {address: "127.0.0.1:0", insecure_mode: true}
instances:
  - name: main
    storages:
      - !disk-storage &store
        path: ${dir}/cas
    services:
      - !action-cache &results {storage: *store, max_cached_refs: 16}
      - !execution
        storage: *store
        action-cache: *results
        action-browser-url: http://browser.example/
        data-store: {type: sql, connection_string: "sqlite:///${dir}/queue.db"}
      - !cas {storage: *store}
      - !bytestream {storage: *store}
  - name: [mirror, other]
    services: [!cas {storage: *store, read-only: yes}]
`,
  );
  const start = () => kiln(['server', 'start', config, '--json', '--slots', '1', '--data-dir', join(dir, 'data')]);
  const killed = start();
  await killed.printed(/\n/);
  killed.child.kill('SIGKILL');
  await killed.exited;
  const [socket, port] = JSON.parse(await start().printed(/\n/)).grpcUrls;

  const response = await new TestClient(socket, { instance: 'main' }).run({ run: 'echo hello' });
  expect(response).toMatchObject({
    stdout: 'hello\n',
    message: expect.stringMatching(/^http:\/\/browser.example\/action\/main\/\w{64}\/\d+\/$/),
  });
  const mirror = new TestClient(port, { instance: 'other' });
  expect(await mirror.has(blob('hello\n'))).toBe(true);
  await expect(mirror.put(blob(1))).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'read-only'));
  await expect(mirror.cached(blob(1))).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'those that do: "main"'));
  expect((await mirror.remote.capabilities()).executionCapabilities).toBeUndefined();
});

test('the CAS, the action cache, Execution and Bots each run alone, and Capabilities reports on them all', async () => {
  const cas = await testServer({ config: configWith(CAS) });
  const storage = `storage: !remote-storage {url: "${cas.grpcUrl}", instance-name: ""}`;
  const cache = await testServer({ config: configWith(`!action-cache {${storage}, max-cached-refs: 9}`, 'results') });
  const results = `action-cache: !remote-action-cache {url: "${cache.grpcUrl}", instance-name: results}`;
  const scheduler = `scheduler: !sql-scheduler {${storage}, ${results}, connection-string: "sqlite:///${tempDir()}/queue.db"}`;
  const execution = await testServer({
    config: configWith(`!execution {${scheduler}, endpoints: [execution, operations]}`),
  });
  const bots = await testServer({ config: configWith(`!bots {${scheduler}}`) });
  await workerProcess(bots.grpcUrl, ['--cas-remote', cas.grpcUrl]);

  const action = await cas.client.action({ run: 'echo split', fn: findDigestFunction('blake3') });
  expect(await (await execution.client.start(action)).done).toMatchObject({
    cachedResult: false,
    result: { exitCode: 0 },
  });
  expect((await (await execution.client.start(action)).done).cachedResult).toBe(true);
  expect(await execution.client.remote.capabilities()).toMatchObject({
    cacheCapabilities: { maxCasBlobSizeBytes: BigInt(4 * MiB), actionCacheUpdateCapabilities: { updateEnabled: true } },
    executionCapabilities: { execEnabled: true },
  });
  await expect(execution.client.has(action)).rejects.toEqual(failure(Code.UNIMPLEMENTED));
  await expect(TestBot.join(execution.client)).rejects.toEqual(failure(Code.UNIMPLEMENTED));
  await cas.drain();
  await expect(execution.client.start(action)).rejects.toEqual(failure(Code.UNAVAILABLE));
});

describe('a scheduler', () => {
  const startWithScheduler = (keys, more = '') =>
    testServer({
      config: configWith(`${CAS}, !execution {scheduler: !memory-scheduler {storage: *served, ${keys}}, ${more}}`),
    });
  const STATIC =
    'property-set: !static-property-set {property-labels: [{label: big, properties: [[OSFamily, linux], [ram, high]]}]}';

  test.each([
    ['property-keys: gpu, wildcard-property-keys: [hint]', { gpu: 'yes', hint: 'any' }, { gpu: 'yes' }, {}],
    ['property-set: !dynamic-property-set {match-property-keys: [gpu]}', { gpu: 'yes' }, { gpu: 'yes' }, { gpu: 'no' }],
    [STATIC, { OSFamily: 'linux' }, { OSFamily: 'linux', ram: 'high' }, { OSFamily: 'linux' }],
    [
      `property-set: !instanced-property-set {sets: [{instances: [""], set: ${STATIC.slice(14)}}]}`,
      {},
      { OSFamily: 'linux', ram: 'high' },
      {},
    ],
  ])('with %s matches what it should, and refuses an unknown key', async (keys, platform, fitting, unfitting) => {
    const { client } = await startWithScheduler(keys);
    await expect(client.start(await client.action({ platform: { colour: 'red' } }))).rejects.toEqual(
      failure(Code.FAILED_PRECONDITION, 'action.platform'),
    );
    await client.start(await client.action({ platform }));
    const poll = async (properties) =>
      (await (await TestBot.join(client, { properties })).update([{ id: 'old', state: 5 }])).leases.length;
    expect([await poll(unfitting), await poll(fitting)]).toEqual([0, 1]);
  });

  test("takes its limits from BuildGrid's keys, and the service's keys win", async () => {
    const { client } = await startWithScheduler(
      'max-execution-timeout: 1000, max-queue-size: 1',
      'max-execution-timeout: 60, command-allowlist: [/bin/sh]',
    );
    const start = async (spec) => client.start(await client.action(spec));
    await expect(start({ timeout: { seconds: 61n } })).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'maximum of 1m (raise it with --limit action-timeout=DURATION)'),
    );
    await expect(start({ args: ['ls'] })).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'command-allowlist'));
    await start();
    await expect(start()).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, 'queue-length'));
  });

  test('shares workers only among the instances of a pool', async () => {
    const services = `${CAS}, !execution {scheduler: !memory-scheduler {storage: *served, instance-pools: [[a, b]]}}`;
    const { connect } = await testServer({
      config: `${LOOPBACK_CHANNEL}\ninstances: [{name: [a, b, c], services: [${services}]}]`,
    });
    const [a, b, c] = ['a', 'b', 'c'].map((instance) => connect({ instance }));
    const [alone, pooled] = [await c.start(await c.action()), await b.start(await b.action())];
    const bot = await TestBot.join(a, { configs: { capacity: '5' } });
    expect((await bot.update()).leases).toHaveLength(1);
    expect([await b.stage(pooled.name), await c.stage(alone.name)]).toEqual(['EXECUTING', 'QUEUED']);
  });

  test("in a pool keeps each instance's own rules, and a service can forbid writes to its cache", async () => {
    const first = `${CAS}, !execution {scheduler: &queue !memory-scheduler {storage: *served, instance-pools: [[a, b]]}}`;
    const cache = '!action-cache {allow-updates: no, cache: !lru-action-cache {storage: *served, max-cached-refs: 9}}';
    const second = `${cache}, !execution {scheduler: *queue, command-allowlist: [ls]}`;
    const instances = `instances: [{name: a, services: [${first}]}, {name: b, services: [${second}]}]`;
    const { connect } = await testServer({ config: `${LOOPBACK_CHANNEL}\n${instances}` });
    const [a, b] = [connect({ instance: 'a' }), connect({ instance: 'b' })];
    const action = await a.action();
    expect((await a.start(action)).updates[0].done).toBe(false);
    await expect(b.start(action)).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'command-allowlist'));
    await expect(b.cache(action, {})).rejects.toEqual(failure(Code.PERMISSION_DENIED, 'read-only'));
  });

  test('with automigrate off waits for kiln migrate', async () => {
    const dir = tempDir();
    const config = configWith(
      `${CAS}, !execution {scheduler: !sql-scheduler {storage: *served, automigrate: no, connection-string: "sqlite:///${dir}/q.db"}}`,
    );
    await expect(testServer({ config })).rejects.toThrow('run "kiln migrate CONFIG"');
    writeFileSync(join(dir, 'server.yml'), config);
    expect(await kiln(['migrate', join(dir, 'server.yml')]).exited).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/version \d/),
    });
    const { client } = await testServer({ config });
    expect((await client.start(await client.action())).updates[0].done).toBe(false);
  });
});

test('a reference names a blob for as long as that is stored', async () => {
  const { client } = await testServer({
    config: configWith(`${CAS}, !reference-cache {storage: *served, max-cached-refs: 9}`),
  });
  const { getReference, updateReference, status } = ReferenceStorage.method;
  const artifact = blob(10);
  await client.call(updateReference, { keys: ['a/1', 'a/2'], digest: artifact.wire });
  await expect(client.call(getReference, { key: 'a/1' })).rejects.toEqual(failure(Code.NOT_FOUND));
  await client.put(artifact);
  expect((await client.call(getReference, { key: 'a/2' })).digest).toEqual(artifact.wire);
  expect((await client.call(status, {})).allowUpdates).toBe(true);
});
