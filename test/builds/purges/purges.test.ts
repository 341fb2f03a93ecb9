import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { ActionResultSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, failure } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { api, buildOf, digestText, TestBuild } from '../../support/builds.ts';
import { message } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln } from '../../support/processes.ts';
import { purge } from '../../support/purges.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const isServed = (client, action) => client.cached(action).then(Boolean, () => false);

test('a result records its origin, which a client can neither see nor forge', async () => {
  const server = await guardedServer();
  const build = await buildOf(server, { '//:a': {} }, { key: server.keys.write });
  const getOrigin = async (action) =>
    (await api(server, '/action', { key: server.keys.read, digest: digestText(action) })).origin;
  expect(await getOrigin(build.actions[0])).toMatchObject({ caller: 'key:write', invocation: build.id });
  const result = await server.admin.cached(build.actions[0]);
  expect(result.$unknown).toBeUndefined();

  const other = await server.admin.action();
  const forged = { no: 2001, wireType: 2, data: Buffer.from('\x07\n\x05write') };
  await server.admin.cache(other, { ...result, $unknown: [forged] });
  expect((await getOrigin(other)).caller).toBe('key:admin');
});

test.each([
  ['entry', [false, true, true, true]],
  ['invocation', [false, false, true, true]],
  ['caller', [false, false, false, true]],
])('a purge by %s hides those results, also after a restart, until they are written again', async (kind, served) => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock });
  const { write, admin } = server.keys;
  const builds = [
    await buildOf(server, { '//:a': {}, '//:b': {} }, { key: write }),
    await buildOf(server, { '//:c': {} }, { key: write }),
    await buildOf(server, { '//:d': {} }, { key: admin }),
  ];
  const actions = builds.flatMap((build) => build.actions);
  const value = { entry: digestText(actions[0]), invocation: builds[0].id, caller: 'key:write' }[kind];
  const run = (...args) => kiln(['purge', ...args, '--remote', server.grpcUrl, '--api-key', admin]).exited;
  expect(await run(kind, value)).toMatchObject({ code: 0 });
  expect((await run('list')).stdout).toMatch(new RegExp(`${kind} +${value} +key:admin`));
  const overHttp = await request(`${server.httpUrl}/cache/ac/${actions[0].digest.hash}`, { auth: `:${admin}` });
  expect(overHttp.status).toBe(404);
  await server.drain();

  const restarted = await testServer({ clock, auth: true, dataDir: server.dataDir });
  const client = restarted.connect({ credentials: { token: admin } });
  expect(await Promise.all(actions.map((action) => isServed(client, action)))).toEqual(served);
  clock.advance(SECOND);
  await buildOf(restarted, { '//:a': {} }, { key: write });
  expect(await isServed(client, actions[0])).toBe(true);
});

test("a remote execution's result is purged with its build, or with its worker", async () => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock });
  const bot = await TestBot.join(server.as('worker'));
  const action = await server.admin.action();
  const execute = async () => {
    clock.advance(SECOND);
    const build = new TestBuild(server, { key: server.keys.execute });
    const { done } = await build.client().start(action);
    await bot.finish(await bot.take());
    expect([(await done).cachedResult, await isServed(server.admin, action)]).toEqual([false, true]);
    return build;
  };
  await purge(server.admin, 'invocation', (await execute()).id);
  await execute();
  await purge(server.admin, 'caller', 'worker');
  expect(await isServed(server.admin, action)).toBe(false);
});

test("a purge by a build's link covers its later writes, and a purge by caller covers running actions", async () => {
  const clock = new ManualClock();
  const server = await guardedServer({ clock });
  const bot = await TestBot.join(server.as('worker'));
  const running = await server.admin.action();
  const { done } = await server.as('execute').start(running);
  const build = new TestBuild(server, { key: server.keys.write });
  await purge(server.admin, 'caller', 'execute');
  await purge(server.admin, 'invocation', `${server.httpUrl}/invocation/${build.id}?tab=misses`);
  clock.advance(SECOND);
  await bot.finish(await bot.take());
  await done;
  expect([await isServed(server.admin, running), await isServed(server.admin, await build.step('//:a'))]).toEqual([
    false,
    false,
  ]);
});

test('an entry that came over HTTP is purged by its hash', async () => {
  const server = await testServer();
  const { hash } = blob('an action that is not in the CAS').digest;
  const entry = (options) => request(`${server.httpUrl}/cache/ac/${hash}`, options);
  await entry({ method: 'PUT', body: message(ActionResultSchema, { stdoutRaw: Buffer.from('poison') }).data });
  expect((await entry()).status).toBe(200);
  await purge(server.client, 'entry', hash);
  expect((await entry()).status).toBe(404);
});

test("a purge by caller covers that caller's keys under /kv/", async () => {
  const server = await guardedServer();
  const kv = (options) => request(`${server.httpUrl}/kv/key`, { auth: `:${server.keys.write}`, ...options });
  await kv({ method: 'PUT', body: 'poison' });
  expect((await kv()).text).toBe('poison');
  await purge(server.admin, 'caller', 'write');
  expect((await kv()).status).toBe(404);
});

test('a purged result of a write-once cache can be replaced', async () => {
  const clock = new ManualClock();
  const inner = '!lru-action-cache {storage: *served, max-cached-refs: 9}';
  const services = `${casOver('!lru-storage {size: 1M}')}, !action-cache {cache: !write-once-action-cache {action-cache: ${inner}}}`;
  const config = `${configWith(services)}data-dir: ${tempDir()}\nbuilds: {}\n`;
  const { client } = await testServer({ clock, config });
  const action = await client.action();
  const good = blob('good');
  await client.cache(action, {});
  await purge(client, 'entry', digestText(action));
  clock.advance(SECOND);
  await client.put(good);
  await client.cache(action, { stdoutDigest: good.wire });
  expect((await client.cached(action)).stdoutDigest.hash).toBe(good.digest.hash);
});

test('a purge that is malformed, or that a restart would undo, is refused', async () => {
  const { client } = await testServer({ config: `${configWith(casOver('!lru-storage {size: 1M}'))}builds: {}` });
  await expect(purge(client, 'all', 'x')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'kind'));
  await expect(purge(client, 'entry', 'x')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'entry'));
  await expect(purge(client, 'caller', '')).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'caller'));
  await expect(purge(client, 'caller', 'x')).rejects.toEqual(failure(Code.FAILED_PRECONDITION, 'a restart would undo'));
});
