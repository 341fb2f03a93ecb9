import { randomBytes } from 'node:crypto';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KiB, MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { EventStream, started } from '../../support/build-events.ts';
import { api, buildOf, digestText, TestBuild } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase, serverOn } from '../../support/databases.ts';
import { request } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { allPurges, areServed, purge, scanTwice } from '../../support/purges.ts';
import { startS3 } from '../../support/s3.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const REMAINS = { state: 'active', status: expect.stringContaining('At least 1 result remained') };
const ENDED = { state: 'ended' };
const blockedBy = (text) => ({ state: 'active', status: expect.stringMatching(`cannot end.*${text}`) });
const lruCache = (count) => `!lru-action-cache {storage: *served, max-cached-refs: ${count}}`;

/** Starts a server with this action cache, and purges the one result of a build by its entry and by its build. */
async function startPurged(cache, storage = '!lru-storage {size: 1M}') {
  const clock = new ManualClock();
  const services = `${casOver(storage)}, !action-cache {cache: ${cache}}`;
  const server = await testServer({ clock, config: `${configWith(services)}data-dir: ${tempDir()}\nbuilds: {}\n` });
  const build = await buildOf(server, { '//:a': {} });
  const [action] = build.actions;
  await purge(server.client, 'entry', digestText(action));
  await purge(server.client, 'invocation', build.id);
  return { client: server.client, clock, action, scan: () => scanTwice(server.client, clock) };
}

async function expectToEndOnceRewritten(cache, storage) {
  const { client, action, scan } = await startPurged(cache, storage);
  expect(await scan()).toMatchObject([REMAINS, REMAINS]);
  await client.cache(action, {});
  expect(await scan()).toMatchObject([ENDED, ENDED]);
  expect(await areServed(client, action)).toEqual([true]);
}

onEachDatabase(
  (startServer) => {
    test('a purge ends once its results are gone from every instance, and a restored store revives it', async () => {
      const clock = new ManualClock();
      const first = await startServer({ clock });
      const build = await buildOf(first, { '//:a': {} });
      const [action] = build.actions;
      // A result of this size is kept in a file of its own.
      const outputSymlinks = [{ path: 'link', target: 'x'.repeat(200 * KiB) }];
      await first.connect({ instance: 'team' }).cache(action, { outputSymlinks });
      await request(`${first.httpUrl}/kv/key`, { method: 'PUT', body: 'poison' });
      await purge(first.client, 'invocation', build.id);
      await purge(first.client, 'entry', digestText(action));
      await purge(first.client, 'caller', (await build.read()).caller);
      await first.drain();
      const { dataDir } = first;
      const store = join(dataDir, 'store');
      const backup = tempDir();
      cpSync(store, backup, { recursive: true });

      const server = await startServer({ clock, dataDir });
      clock.advance(SECOND);
      await server.client.cache(action, {});
      expect(await scanTwice(server.client, clock)).toMatchObject([ENDED, REMAINS, { state: 'active' }]);
      await server.connect({ instance: 'team' }).cache(action, {});
      expect(await scanTwice(server.client, clock)).toMatchObject([ENDED, ENDED, REMAINS]);
      await request(`${server.httpUrl}/kv/key`, { method: 'PUT', body: 'clean' });
      expect(await scanTwice(server.client, clock)).toMatchObject([ENDED, ENDED, ENDED]);
      expect(await areServed(server.client, action)).toEqual([true]);
      await server.drain();

      rmSync(store, { recursive: true });
      cpSync(backup, store, { recursive: true });
      const restored = await startServer({ clock, dataDir });
      expect(await areServed(restored.client, action)).toEqual([false]);
      expect((await allPurges(restored.client)).map(({ state }) => state)).toEqual(['active', 'active', 'active']);
    });
  },
  { isSlow: true },
);

test('one round of scans ends more purges than a batch holds, and leaves the one that covers a result', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const { client } = server;
  await purge(client, 'invocation', (await buildOf(server, { '//:a': {} })).id);
  await Promise.all(Array.from({ length: 450 }, (_, index) => purge(client, 'caller', `gone-${index}`)));
  clock.advance(3 * MINUTE);
  await expect.poll(() => server.logged).toContain('purges have ended: no cache holds a result that they cover');
  expect(await api(server, '/purges')).toMatchObject([{ kind: 'invocation' }]);
});

test("a build's purge stays while it runs, and hides what it writes even after the end", async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const running = new TestBuild(server);
  const late = new TestBuild(server);
  await purge(server.client, 'invocation', running.id);
  await purge(server.client, 'invocation', late.id);
  clock.advance(2 * MINUTE);
  await new EventStream(server, running.id).send([started()]);
  await expect.poll(() => running.read().catch(() => {})).toMatchObject({ state: 'running' });
  clock.advance(MINUTE);
  await expect.poll(() => allPurges(server.client)).toMatchObject([{ state: 'active' }, ENDED]);
  expect(await areServed(server.client, await late.step('//:a'))).toEqual([false]);
  expect((await allPurges(server.client))[1].state).toBe('active');
});

test('asking for a purged result does not keep it in the embedded store', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock, maxSize: 16 * MiB });
  const { client } = server;
  const { actions } = await buildOf(server, { '//:purged': {}, '//:kept': {} });
  await purge(client, 'entry', digestText(actions[0]));
  for (let round = 0; round < 40; round++) {
    clock.advance(SECOND);
    await client.put(...Array.from({ length: 8 }, () => blob(randomBytes(100 * KiB))));
    expect(await areServed(client, ...actions)).toEqual([false, true]);
  }
  expect(await scanTwice(client, clock)).toMatchObject([ENDED]);
});

test('asking for a purged result does not keep it in an LRU cache', async () => {
  const { client, clock, action, scan } = await startPurged(lruCache(3));
  clock.advance(SECOND);
  for (let round = 0; round < 4; round++) {
    expect(await areServed(client, action)).toEqual([false]);
    await client.cache(await client.action({ run: `echo ${round}` }), {});
  }
  expect(await scan()).toMatchObject([ENDED, ENDED]);
});

test('a purge stays while any layer of a cache holds its result', async () => {
  const { client, clock, scan } = await startPurged(
    `!with-cache-action-cache {cache: ${lruCache(1)}, fallback: ${lruCache(2)}}`,
  );
  clock.advance(SECOND);
  await client.cache(await client.action({ run: 'one' }), {});
  expect(await scan()).toMatchObject([REMAINS, REMAINS]);
  await client.cache(await client.action({ run: 'two' }), {});
  expect(await scan()).toMatchObject([ENDED, ENDED]);
});

test('no purge ends in front of a remote action cache', async () => {
  const { grpcUrl } = await testServer();
  const clock = new ManualClock();
  const services = `!action-cache {cache: !remote-action-cache {url: "${grpcUrl}", instance-name: ""}}`;
  const { client } = await testServer({ clock, config: `${configWith(services)}data-dir: ${tempDir()}\nbuilds: {}\n` });
  await purge(client, 'caller', 'nobody');
  expect(await scanTwice(client, clock)).toMatchObject([blockedBy('the remote action cache.*cannot be listed')]);
});

describeWith(['Redis'], 'on Redis', () => {
  test('every purge can end unless Redis evicts by use, and neither a lookup nor a scan renews a result', async () => {
    const redis = await startRedis(thisTest);
    const createCache = ({ keys }) => `!redis-action-cache {storage: *served, ${keys}, entry-type: action-result}`;
    await expectToEndOnceRewritten(createCache(redis.newDatabase()));

    const database = redis.newDatabase();
    await database.run((db) => db.config('SET', 'maxmemory', '1gb', 'maxmemory-policy', 'allkeys-lru'));
    const { client, clock, action, scan } = await startPurged(createCache(database));
    const key = `action-cache.${action.digest.hash}_${action.digest.size}`;
    await database.run((db) => db.expire(key, 5000));
    await client.cache(await client.action({ run: 'other' }), {});
    clock.advance(MINUTE);
    expect(await areServed(client, action)).toEqual([false]);
    expect(await scan()).toMatchObject([REMAINS, blockedBy('Redis evicts by use')]);
    expect(await database.run((db) => db.object('IDLETIME', key))).toBeGreaterThanOrEqual(59);
    expect(await database.run((db) => db.ttl(key))).toBeGreaterThan(0);
    await database.run((db) => db.del(key));
    expect(await scan()).toMatchObject([ENDED, blockedBy('Redis evicts by use')]);
  });

  test('a result that is kept in the CAS is read from beneath the index, where that is possible', async () => {
    const redis = await startRedis(thisTest);
    const createCache = () => `!redis-action-cache {storage: *served, ${redis.newDatabase().keys}}`;
    const index = redis.newDatabase();
    const storage = `!redis-index {redis: !redis-connection {${index.keys}}, storage: !disk-storage {path: ${tempDir()}}}`;
    const indexed = await startPurged(createCache(), storage);
    const dumpIndex = () =>
      index.run(async (db) => Promise.all((await db.keys('*')).sort().map((key) => db.dumpBuffer(key))));
    expect(await areServed(indexed.client, indexed.action)).toEqual([false]);
    const before = await dumpIndex();
    expect(await indexed.scan()).toMatchObject([REMAINS, REMAINS]);
    expect(await areServed(indexed.client, indexed.action)).toEqual([false]);
    expect(await dumpIndex()).toEqual(before);
    await indexed.client.cache(indexed.action, {});
    expect(await indexed.scan()).toMatchObject([ENDED, ENDED]);

    const { client, clock, action, scan } = await startPurged(createCache());
    clock.advance(SECOND);
    await client.cache(action, {});
    await client.cache(await client.action({ run: 'other' }), {});
    expect(await scan()).toMatchObject([ENDED, blockedBy('keeps results in the CAS')]);
  });
});

describeWith(['seaweedfs'], 'on S3', () => {
  test('a purge ends once its result is rewritten, and stays if the bucket cannot be listed', async () => {
    const s3 = await startS3(thisTest);
    const { keys, name } = await s3.newBucket();
    await expectToEndOnceRewritten(
      `!s3action-cache {storage: *served, ${keys}, cache-key-salt: salt, entry-type: action-result}`,
    );

    const clock = new ManualClock();
    const cache = `!s3action-cache {storage: *served, ${keys.replace(name, 'absent')}}`;
    const services = `${casOver('!lru-storage {size: 1M}')}, !action-cache {cache: ${cache}}`;
    const config = `${configWith(services)}data-dir: ${tempDir()}\nbuilds: {}\n`;
    const { client } = await testServer({ clock, config });
    await purge(client, 'caller', 'nobody');
    expect(await scanTwice(client, clock)).toMatchObject([blockedBy('its scan failed')]);
  });
});

describeWith(['PostgreSQL'], 'with several replicas', () => {
  test("a purge waits for the scan of every replica's own store", async () => {
    const postgres = await startPostgres(thisTest);
    const url = await postgres.newDatabase();
    const clock = new ManualClock();
    const otherClock = new ManualClock();
    const one = await serverOn(url, { clock });
    const other = await serverOn(url, { clock: otherClock });
    const [action] = (await buildOf(other, { '//:a': {} })).actions;
    await purge(other.client, 'entry', digestText(action));
    otherClock.advance(30 * SECOND);
    await expect.poll(async () => (await postgres.query(url, 'select * from kiln_purge_checks')).rowCount).toBe(1);

    expect(await scanTwice(one.client, clock)).toMatchObject([{ state: 'active' }]);
    expect(await scanTwice(other.client, otherClock)).toMatchObject([REMAINS]);
    await other.client.cache(action, {});
    await scanTwice(other.client, otherClock);
    expect(await scanTwice(one.client, clock)).toMatchObject([ENDED]);
  });
});
