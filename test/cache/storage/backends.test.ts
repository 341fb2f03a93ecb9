import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { writeBlobs } from '../../../src/cache/storage/blob-store.ts';
import { concatChunks } from '../../../src/lib/bytes.ts';
import { Code, KilnError } from '../../../src/lib/errors.ts';
import { KiB, MINUTE, MiB } from '../../../src/lib/units.ts';
import { toBlobStream, verifyStream } from '../../../src/protocol/blob.ts';
import { toSizedDigest } from '../../../src/protocol/digest.ts';
import { blob, collect, expectBytes, failure } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { fileOf, flipByte } from '../../support/disk.ts';
import { openStorage } from '../../support/parts.ts';
import { S3_ACCESS_KEY, startS3 } from '../../support/s3.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { blobStoreContract } from './contracts.ts';

const LRU = '!lru-storage {size: 64M}';
const disk = (path = tempDir()) => `!disk-storage {path: ${path}}`;
const has = async (store, { digest }) => (await store.findMissing([digest])).length === 0;

/** Runs the `BlobStore` contract. For a storage that can be cleaned, it also tests listing and removing. */
function runContract(createYaml, { managed = true } = {}) {
  const open = async () => (await openStorage(await createYaml())).store;
  blobStoreContract(open);
  test.runIf(managed)('lists what it holds, and removes it', async () => {
    const store = await open();
    const kept = blob(10);
    const removed = blob(300 * KiB);
    await writeBlobs(store, [kept, removed]);
    await expect.poll(async () => new Set((await collect(store.list())).map(({ hash }) => hash)).size).toBe(2);
    await store.remove([removed.digest, blob(1).digest, toSizedDigest(kept.digest, 11)]);
    expect([await has(store, kept), await has(store, removed)]).toEqual([true, false]);
  });
}

/** Checks that a backend reports UNAVAILABLE, never a miss, during an outage, and recovers by itself. */
async function expectToSurviveOutage(service, yaml) {
  const { store, logged } = await openStorage(yaml);
  const stored = blob(100);
  await writeBlobs(store, [stored]);
  await service.stop();
  thisTest.defer(service.start);
  const unavailable = failure(Code.UNAVAILABLE);
  const errors = await Promise.all(
    [
      store.findMissing([stored.digest]),
      concatChunks(store.read(stored.digest)),
      store.readMany([stored.digest]).then(([outcome]) => outcome),
      writeBlobs(store, [blob(5)]),
    ].map((call) => call.catch((error) => error)),
  );
  expect(errors).toEqual([unavailable, unavailable, unavailable, unavailable]);
  expect([...logged, ...errors.map(({ message }) => message)].join()).not.toContain('hunter2');
  await service.start();
  await expect.poll(() => has(store, stored)).toBe(true);
}

const scope = suiteScope();

describe.each([
  ['!lru-storage', () => LRU],
  ['!disk-storage', () => disk()],
  ['!sql-storage on SQLite', () => '!sql-storage {sql: !sql-connection {}}'],
  ['!with-cache-storage', () => `!with-cache-storage {cache: !lru-storage {size: 1M}, fallback: ${disk()}}`],
  ['deferred writes', () => `!with-cache-storage {cache: ${LRU}, fallback: ${disk()}, defer-fallback-writes: yes}`],
  [
    '!size-differentiated-storage',
    () =>
      `!size-differentiated-storage {size-limited-storages: [{max-size: 32K, storage: ${LRU}}], fallback: ${disk()}}`,
  ],
  ['!sharded-storage', () => `!sharded-storage {shards: [{name: a, storage: ${LRU}}, {name: b, storage: ${LRU}}]}`],
  ['!replicated-storage', () => `!replicated-storage {storages: [${LRU}, ${disk()}], replication-queue-size: 10}`],
  ['!sql-index on SQLite', () => `!sql-index {storage: ${disk()}, window-size: 2, max-inline-blob-size: 1000}`],
])('%s', (_, createYaml) => runContract(createYaml));

describe('!remote-storage', () => {
  const createYaml = async () =>
    `!remote-storage {url: "${(await testServer()).grpcUrl}", channel-options: {lb-policy-name: round_robin}}`;
  runContract(createYaml, { managed: false });
});

describeWith(['Redis'], 'on Redis', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis(scope);
  });
  const connection = () => `!redis-connection {${redis.newDatabase().keys}}`;

  describe.each([
    ['!redis-storage', () => `!redis-storage {${redis.newDatabase().keys}}`],
    ['!redis-index', () => `!redis-index {redis: ${connection()}, storage: ${LRU}}`],
    ['!redis-fmb-cache', () => `!redis-fmb-cache {redis: ${connection()}, storage: ${LRU}, ttl-secs: 60}`],
  ])('%s', (_, createYaml) => runContract(createYaml));

  test("a blob is a string under BuildGrid's name, with no expiry and no temporary key left", async () => {
    const { keys, run } = redis.newDatabase();
    const stored = blob(3 * MiB);
    await (await openStorage(`!redis-storage {${keys}}`)).store.write(toBlobStream(stored));
    const name = `${stored.digest.hash}_${3 * MiB}`;
    expect(await run((client) => Promise.all([client.keys('*'), client.ttl(name)]))).toEqual([[name], -1]);
  });

  test('a database number that does not exist is an error, and is not treated as database 0', async () => {
    const keys = redis.newDatabase().keys.replace(/db: \d+/, 'db: 99999');
    const { store } = await openStorage(`!redis-storage {${keys}}`);
    await expect(writeBlobs(store, [blob(1)])).rejects.toEqual(failure(Code.UNAVAILABLE, 'DB index'));
  });

  test('a storage recovers from an outage', () =>
    expectToSurviveOutage(redis, `!redis-storage {redis: ${connection()}}`));
  test('an index recovers from an outage', () =>
    expectToSurviveOutage(redis, `!redis-index {redis: ${connection()}, storage: ${LRU}}`));

  test('a cache that is down is bypassed, and one live replica is enough for everything but a miss', async () => {
    const down = `!redis-storage {${redis.newDatabase().keys}, retries: 0}`;
    const cached = await openStorage(
      `!with-cache-storage {cache: ${down}, fallback: ${LRU}, defer-fallback-writes: yes}`,
    );
    const replicated = await openStorage(`!replicated-storage {storages: [${down}, ${LRU}]}`);
    await redis.stop();
    thisTest.defer(redis.start);
    for (const { store } of [cached, replicated]) {
      for (const stored of [blob(10), blob(3 * MiB)]) {
        await store.write(toBlobStream(stored));
        expect(await has(store, stored)).toBe(true);
        expectBytes(await concatChunks(store.read(stored.digest)), stored.data);
      }
    }
    await expect(has(replicated.store, blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE));
  });
});

describeWith(['PostgreSQL'], 'on PostgreSQL', () => {
  let postgres;
  beforeAll(async () => {
    postgres = await startPostgres(scope);
  });
  const connection = async () => `!sql-connection {connection-string: "${await postgres.newDatabase()}"}`;

  describe.each([
    ['!sql-storage', async () => `!sql-storage {sql: ${await connection()}}`],
    ['!sql-index', async () => `!sql-index {sql: ${await connection()}, storage: ${LRU}, max-inline-blob-size: 100}`],
  ])('%s', (_, createYaml) => runContract(createYaml));

  test('an index recovers from an outage', async () =>
    expectToSurviveOutage(postgres, `!sql-index {sql: ${await connection()}, storage: ${LRU}}`));
});

describeWith(['seaweedfs'], 'S3', () => {
  let s3;
  beforeAll(async () => {
    s3 = await startS3(scope);
  });

  describe('!s3-storage', () => runContract(async () => `!s3-storage {${(await s3.newBucket()).keys}}`));

  describeWith(['Redis'], 'behind !redis-fmb-cache', () => {
    test('the existence cache remembers only hits, and does not ask S3 about them again', async () => {
      const redis = await startRedis(thisTest);
      const connection = `!redis-connection {${redis.newDatabase().keys}}`;
      const { store } = await openStorage(
        `!redis-fmb-cache {redis: ${connection}, storage: !s3-storage {${(await s3.newBucket()).keys}}, ttl-secs: 60}`,
      );
      const later = blob(10);
      expect(await has(store, later)).toBe(false);
      await writeBlobs(store, [later]);
      expect(await has(store, later)).toBe(true);
      const asked = s3.requests.length;
      expect([await has(store, later), s3.requests.length]).toEqual([true, asked]);
    });
  });

  test("objects have BuildGrid's names, in templated buckets and under both prefixes", async () => {
    const { keys, name } = await s3.newBucket({ templated: true });
    const { store } = await openStorage(`!s3-storage {${keys}, path-prefix-string: /cas/x/, hash-prefix-size: 2}`);
    const small = blob(10);
    const large = blob(20 * MiB);
    for (const stored of [small, large]) {
      await store.write(toBlobStream(stored));
      const { hash, size } = stored.digest;
      const reply = await s3.admin.getObject({
        Bucket: name + hash[0],
        Key: `cas/x/${hash.slice(0, 2)}/${hash.slice(2)}_${size}`,
      });
      expectBytes(await reply.Body.transformToByteArray(), stored.data);
    }
    expect(s3.requests.filter((request) => request.includes('partNumber='))).toHaveLength(3);
    expect(new Set(await collect(store.list()))).toEqual(new Set([small.digest, large.digest]));
  });

  test('a multipart upload of the wrong bytes is refused as such, and leaves no object', async () => {
    const { store } = await openStorage(`!s3-storage {${(await s3.newBucket()).keys}}`);
    const claimed = blob(18 * MiB);
    const sent = blob(18 * MiB);
    const write = store.write(
      verifyStream(claimed.digest, [sent.data.subarray(0, 17 * MiB), sent.data.subarray(17 * MiB)]),
    );
    await expect(write).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'does not match'));
    expect(await has(store, claimed)).toBe(false);
  });

  test('behind an index, FindMissingBlobs makes no request', async () => {
    const { store } = await openStorage(`!sql-index {storage: !s3-storage {${(await s3.newBucket()).keys}}}`);
    const stored = blob(10);
    const absent = Array.from({ length: 10_000 }, () => blob(8).digest);
    await writeBlobs(store, [stored]);
    const asked = s3.requests.length;
    expect(await store.findMissing([stored.digest, ...absent])).toHaveLength(10_000);
    expect(s3.requests).toHaveLength(asked);
  });

  test('a missing bucket is an error, not a miss', async () => {
    const { keys, name } = await s3.newBucket();
    const { store } = await openStorage(`!s3-storage {${keys.replace(name, 'absent')}}`);
    await expect(has(store, blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE, 'absent: it answered 404'));
  });

  test('a rejected access key is named as the cause, although the response has no body', async () => {
    const { keys } = await s3.newBucket();
    const { store } = await openStorage(
      `!s3-storage {${keys.replace(`access-key: ${S3_ACCESS_KEY}`, 'access-key: other')}}`,
    );
    await expect(has(store, blob(1))).rejects.toEqual(failure(Code.UNAVAILABLE, '403 Forbidden; check the keys'));
  });

  test('versioned-deletes removes from a bucket that keeps no versions too', async () => {
    const { store } = await openStorage(`!s3-storage {${(await s3.newBucket()).keys}, versioned-deletes: yes}`);
    const stored = blob(10);
    await writeBlobs(store, [stored]);
    await store.remove([stored.digest]);
    expect(await has(store, stored)).toBe(false);
  });

  test('recovers from an outage', async () =>
    expectToSurviveOutage(s3, `!s3-storage {${(await s3.newBucket()).keys}}`));
});

describe('a disk', () => {
  test("has BuildGrid's layout, so a store that BuildGrid wrote is served unchanged", async () => {
    const path = tempDir();
    const theirs = blob(100);
    const ours = blob(100);
    const getPath = ({ digest: { hash } }) => join(path, 'cas/objects', hash.slice(0, 2), hash.slice(2));
    mkdirSync(join(getPath(theirs), '..'), { recursive: true });
    writeFileSync(getPath(theirs), theirs.data);
    const { store } = await openStorage(disk(path));
    await writeBlobs(store, [ours]);
    expectBytes(await concatChunks(store.read(theirs.digest)), theirs.data);
    expectBytes(readFileSync(getPath(ours)), ours.data);
  });

  test('never serves a damaged file, not even an intact range of it, and its index drops the entry', async () => {
    const path = tempDir();
    const { store } = await openStorage(`!sql-index {storage: ${disk(path)}}`);
    const victim = blob(MiB);
    await writeBlobs(store, [victim]);
    const file = fileOf(path, victim);
    flipByte(file, MiB - 1);
    await expect(concatChunks(store.read(victim.digest, { range: { start: 0, end: 10 } }))).rejects.toEqual(
      failure(Code.NOT_FOUND),
    );
    expect([await has(store, victim), existsSync(file)]).toEqual([false, false]);
  });

  test('that is unmounted is UNAVAILABLE', async () => {
    const path = tempDir();
    const move = (from, to) => async () => existsSync(join(path, from)) && renameSync(join(path, from), join(path, to));
    await expectToSurviveOutage({ stop: move('cas', 'away'), start: move('away', 'cas') }, disk(path));
  });
});

describe('layers', () => {
  test('memory evicts the least recently used', async () => {
    const { store } = await openStorage('!lru-storage {size: 1M}');
    const used = blob(300 * KiB);
    const unused = blob(300 * KiB);
    await writeBlobs(store, [used, unused]);
    await has(store, used);
    await writeBlobs(store, [blob(300 * KiB), blob(300 * KiB)]);
    expect([await has(store, used), await has(store, unused)]).toEqual([true, false]);
  });

  test.each([100, 3 * MiB])('a read of %i bytes fills the cache, and repairs a replica', async (size) => {
    for (const [yaml, pickSource, pickTarget] of [
      [`!with-cache-storage {cache: ${LRU}, fallback: ${LRU}}`, (part) => part.fallback, (part) => part.cache],
      [`!replicated-storage {storages: [${LRU}, ${LRU}]}`, (part) => part.storages[1], (part) => part.storages[0]],
    ]) {
      const { store, inner } = await openStorage(yaml);
      const stored = blob(size);
      await writeBlobs(await inner(pickSource), [stored]);
      expectBytes(await concatChunks(store.read(stored.digest)), stored.data);
      await expect.poll(async () => has(await inner(pickTarget), stored)).toBe(true);
    }
  });

  test('deferred writes outlive their eviction from the cache, and reach the fallback before shutdown', async () => {
    const path = tempDir();
    const yaml = `!with-cache-storage {cache: !lru-storage {size: 1M}, fallback: ${disk(path)}, defer-fallback-writes: yes}`;
    const { store, close } = await openStorage(yaml);
    const blobs = Array.from({ length: 60 }, () => blob(100 * KiB));
    await writeBlobs(store, blobs);
    expect(await store.readMany(blobs.map(({ digest }) => digest))).not.toContain(undefined);
    await close();
    expect(await (await openStorage(disk(path))).store.findMissing(blobs.map(({ digest }) => digest))).toEqual([]);
  });

  test.each(['queued', 'being written', 'waiting to be tried again'])(
    'a deferred write that is %s does not bring back a removed blob',
    async (state) => {
      const clock = new ManualClock();
      const { store, inner, close } = await openStorage(
        `!with-cache-storage {cache: ${LRU}, fallback: ${LRU}, defer-fallback-writes: yes, fallback-writer-threads: 1}`,
        { clock },
      );
      const fallback = await inner((part) => part.fallback);
      const write = fallback.write.bind(fallback);
      let letThrough;
      const gate = new Promise((resolve) => (letThrough = resolve));
      fallback.write = async (...args) => {
        fallback.write = write;
        if (state === 'waiting to be tried again') throw new KilnError(Code.UNAVAILABLE, 'down');
        await gate;
        return write(...args);
      };
      const removed = blob(10);
      const kept = blob(10);
      await writeBlobs(store, state === 'queued' ? [kept, removed] : [removed, kept]);
      const removing = store.remove([removed.digest]);
      await setImmediate();
      letThrough();
      await removing;
      clock.advance(MINUTE);
      await close();
      expect([await has(fallback, kept), await has(fallback, removed), await has(store, removed)]).toEqual([
        true,
        false,
        false,
      ]);
    },
  );

  test('shards are chosen as BuildGrid chooses them', async () => {
    const shards = ['a', 'b', 'c'].map((name) => `{name: ${name}, storage: ${LRU}}`);
    const { store, inner } = await openStorage(`!sharded-storage {shards: [${shards}]}`);
    const blobs = Array.from({ length: 12 }, (_, n) => blob(String(n)));
    await writeBlobs(store, blobs);
    // The expected shards were computed with Python's mmh3.
    for (const [n, name] of [...'aaacbbbabbcc'].entries()) {
      expect(await has(await inner((part) => part.shards.find((shard) => shard.name === name).storage), blobs[n])).toBe(
        true,
      );
    }
  });

  test('an index stores small blobs inline, and finds unindexed ones only with fallback-on-get', async () => {
    for (const fallback of [false, true]) {
      const { store, inner } = await openStorage(
        `!sql-index {storage: ${LRU}, max-inline-blob-size: 50, fallback-on-get: ${fallback}}`,
      );
      const small = blob(50);
      const unindexed = blob(51);
      const behind = await inner((part) => part.storage);
      await writeBlobs(store, [small]);
      await writeBlobs(behind, [unindexed]);
      expect([await has(behind, small), await has(store, unindexed)]).toEqual([false, false]);
      expect((await store.readMany([small.digest, unindexed.digest])).map(Boolean)).toEqual([true, fallback]);
      expect(await has(store, unindexed)).toBe(fallback);
    }
  });
});
