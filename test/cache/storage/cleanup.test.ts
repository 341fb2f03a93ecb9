import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { writeBlobs } from '../../../src/cache/storage/blob-store.ts';
import { backfillIndex } from '../../../src/cache/storage/index/backfill.ts';
import { runCleanup } from '../../../src/cache/storage/index/cleanup.ts';
import { systemClock } from '../../../src/lib/clock.ts';
import { SqliteHandle } from '../../../src/lib/db/sqlite-driver.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { toBlobStream } from '../../../src/protocol/blob.ts';
import { blob, collect } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { casOver, configWith, openStorage } from '../../support/parts.ts';
import { kiln } from '../../support/processes.ts';
import { startS3 } from '../../support/s3.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres, startRedis } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const ANY = Number.POSITIVE_INFINITY;
const watermarks = (high, low, more) => ({
  high: { bytes: high, count: ANY },
  low: { bytes: low, count: ANY },
  batchBytes: 200,
  onlyIfUnusedForMs: 0,
  ...more,
});
const disk = (path = tempDir()) => `!disk-storage {path: ${path}}`;
const scope = suiteScope();

function cleanupContract(createYaml) {
  /** Stores ten blobs of 100 bytes, a minute apart. `remaining` returns the numbers of those that still exist. */
  async function setUp() {
    const clock = new ManualClock();
    const yaml = await createYaml();
    const { store } = await openStorage(yaml, { clock });
    const blobs = Array.from({ length: 10 }, () => blob(100));
    for (const each of blobs) {
      await writeBlobs(store, [each]);
      clock.advance(MINUTE);
    }
    const remaining = async () => {
      const hashes = (await collect(store.listUnderlyingStore())).map(({ hash }) => hash);
      return blobs.flatMap(({ digest }, n) => (hashes.includes(digest.hash) ? [n] : []));
    };
    const clean = (policy, options) => runCleanup(store, policy, { clock, ...options });
    return { clock, yaml, store, blobs, remaining, clean };
  }

  test('evicts in LRU order from the high watermark to the low one, as a dry run predicts', async () => {
    const { clock, store, blobs, remaining, clean } = await setUp();
    await store.findMissing([blobs[0].digest]);
    clock.advance(MINUTE);
    await store.readMany([blobs[1].digest]);
    clock.advance(MINUTE);
    expect((await clean(watermarks(1000, 500))).deleted.count).toBe(0);
    const forecast = await clean(watermarks(999, 500), { dryRun: true });
    expect([forecast.deleted, (await remaining()).length]).toEqual([{ bytes: 500, count: 5 }, 10]);
    expect(await clean(watermarks(999, 500))).toEqual(forecast);
    expect([await remaining(), await store.index.usage()]).toEqual([[0, 1, 7, 8, 9], { bytes: 500, count: 5 }]);
  });

  test('spares recently used blobs, applies count watermarks, and expires large blobs', async () => {
    const { clock, store, remaining, clean } = await setUp();
    expect((await clean(watermarks(0, 0, { onlyIfUnusedForMs: 8.5 * MINUTE }))).stuck).toBe(true);
    await clean({ ...watermarks(ANY, ANY), high: { bytes: ANY, count: 7 }, low: { bytes: ANY, count: 6 } });
    await writeBlobs(store, [blob(500)]);
    clock.advance(2 * HOUR);
    expect((await clean(watermarks(ANY, ANY, { large: { size: 500, lifetimeMs: HOUR } }))).deleted).toEqual({
      bytes: 500,
      count: 1,
    });
    expect(await remaining()).toEqual([4, 5, 6, 7, 8, 9]);
  });

  test('concurrent cleaners together stop at the low watermark', async () => {
    const { clock, yaml, remaining } = await setUp();
    const replicas = [await openStorage(yaml, { clock }), await openStorage(yaml, { clock })];
    // The second cleaner does all the work after the first has counted, and before it lists anything.
    const { index } = replicas[0].store;
    const listOldest = index.listOldest.bind(index);
    index.listOldest = async (...args) => {
      index.listOldest = listOldest;
      await runCleanup(replicas[1].store, watermarks(999, 500), { clock });
      return listOldest(...args);
    };
    await runCleanup(replicas[0].store, watermarks(999, 500), { clock });
    // An index that is counted for every batch may lose one batch too many.
    expect(await remaining()).toEqual(index.findEvictionBoundary ? [5, 6, 7, 8, 9] : [7, 8, 9]);
  });

  test('a slow count is not repeated for each batch', async () => {
    const { store, remaining, clean } = await setUp();
    const usage = vi.spyOn(store.index, 'usage');
    await clean(watermarks(999, 100, { batchBytes: 100 }));
    expect(await remaining()).toEqual([9]);
    expect(usage).toHaveBeenCalledTimes(store.index.findEvictionBoundary ? 1 : 11);
  });

  test('pages go through entries of one access time, and on from an entry that is gone', async () => {
    const { store, clock } = await setUp();
    await writeBlobs(
      store,
      Array.from({ length: 9 }, (_, n) => blob(20 + (n % 2))),
    );
    const list = (page) => store.index.listOldest(clock.now() + 1, page);
    const all = await list({ limit: 100 });
    expect(all).toHaveLength(19);
    for (const [at, after] of all.entries()) expect(await list({ after, limit: 3 })).toEqual(all.slice(at + 1, at + 4));
    await store.remove([all[13].digest]);
    expect(await list({ after: all[13], limit: 100 })).toEqual(all.slice(14));
  });

  test('indexing a live store does not change access times', async () => {
    const { store } = await setUp();
    const entries = () => store.index.listOldest(Number.MAX_SAFE_INTEGER, { limit: 20 });
    const before = await entries();
    expect([await backfillIndex(store), await entries()]).toEqual([0, before]);
  });

  test('an upload waits while its blob is tombstoned, so the delete cannot destroy it', async () => {
    const { clock, store, blobs, remaining } = await setUp();
    const tombstoned = await store.index.tombstone([blobs[0].digest], clock.now());
    expect(await store.findMissing(tombstoned)).toEqual(tombstoned);
    const upload = store.write(toBlobStream(blobs[0]));
    await expect.poll(() => clock.timersBetween(1, SECOND)).toBe(1);
    await store.purge(tombstoned);
    await clock.advanceUntil(upload, 50);
    expect([await store.findMissing(tombstoned), (await remaining()).length]).toEqual([[], 10]);
  });

  test('what a crashed cleaner or upload left is finished by the next pass, or taken over by an upload', async () => {
    const { clock, store, blobs, remaining, clean } = await setUp();
    await store.index.tombstone([blobs[0].digest, blobs[1].digest, blobs[2].digest], clock.now());
    await store.index.removeTombstones([blobs[2].digest]);
    await store.index.reserve([blobs[2].digest]);
    await clean(watermarks(ANY, ANY));
    expect(await remaining()).toHaveLength(10);
    clock.advance(2 * MINUTE);
    await writeBlobs(store, [blobs[1]]);
    clock.advance(DAY);
    await clean(watermarks(ANY, ANY));
    expect([await remaining(), await store.index.usage()]).toEqual([
      [1, 3, 4, 5, 6, 7, 8, 9],
      { bytes: 800, count: 8 },
    ]);
  });

  test('an upload is retried if a duplicate upload and a cleaner overtake it', async () => {
    const yaml = await createYaml();
    const slow = (await openStorage(yaml)).store;
    const fast = (await openStorage(yaml)).store;
    const shared = blob(100);
    const commit = slow.index.commit.bind(slow.index);
    slow.index.commit = async (digests) => {
      slow.index.commit = commit;
      await writeBlobs(fast, [shared]);
      await fast.remove([shared.digest]);
      return commit(digests);
    };
    await writeBlobs(slow, [shared]);
    expect([await collect(fast.list()), await collect(fast.listUnderlyingStore())]).toEqual([
      [shared.digest],
      [shared.digest],
    ]);
  });

  test('two cleaners running during uploads leave the index and the storage consistent', async () => {
    const yaml = await createYaml();
    const replicas = [(await openStorage(yaml)).store, (await openStorage(yaml)).store];
    const blobs = Array.from({ length: 12 }, () => blob(100));
    let uploading = true;
    let deleted = 0;
    const cleaners = replicas.map(async (store) => {
      while (uploading) {
        const report = await runCleanup(store, watermarks(500, 300), { clock: systemClock });
        deleted += report.deleted.count;
        await new Promise((resolve) => setTimeout(resolve, 1));
      }
    });
    const uploaders = [0, 1, 2, 3].map(async (uploader) => {
      for (let n = 0; n < 30 || deleted === 0; n++)
        await writeBlobs(replicas[uploader % 2], [blobs[(n * 5 + uploader * 3) % 12]]);
    });
    await Promise.all([Promise.all(uploaders).finally(() => (uploading = false)), ...cleaners]);
    const indexed = await collect(replicas[0].list());
    const stored = await collect(replicas[0].listUnderlyingStore());
    expect(new Set(indexed)).toEqual(new Set(stored));
    expect((await replicas[1].index.usage()).bytes).toBe(100 * stored.length);
  });
}

describe('SQLite over a disk', () => {
  cleanupContract(() => `!sql-index {storage: ${disk()}, connection-string: "sqlite:///${tempDir()}/index.db"}`);
});

describeWith(['PostgreSQL', 'seaweedfs'], 'PostgreSQL over S3', () => {
  let postgres;
  let s3;
  beforeAll(async () => {
    postgres = await startPostgres(scope);
    s3 = await startS3(scope);
  });
  const createYaml = async () =>
    `!sql-index {storage: !s3-storage {${(await s3.newBucket()).keys}}, connection-string: "${await postgres.newDatabase()}"}`;
  cleanupContract(createYaml);

  test.each([
    ['finding', (store, used) => store.findMissing([used.digest])],
    ['writing again', (store, used) => writeBlobs(store, [used])],
  ])('%s keeps a blob, even if PostgreSQL crashes right after', async (_, use) => {
    const clock = new ManualClock();
    const used = blob(100);
    const { store } = await openStorage(await createYaml(), { clock });
    await writeBlobs(store, [used]);
    clock.advance(HOUR);
    await use(store, used);
    await postgres.stop('SIGQUIT');
    await postgres.start();
    await expect.poll(() => store.index.usage()).toEqual({ bytes: 100, count: 1 });
    expect((await runCleanup(store, watermarks(0, 0, { onlyIfUnusedForMs: MINUTE }), { clock })).deleted.count).toBe(0);
  });
});

describeWith(['Redis'], 'Redis over a disk', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis(scope);
  });
  cleanupContract(() => `!redis-index {storage: ${disk()}, redis: !redis-connection {${redis.newDatabase().keys}}}`);
});

test("kiln index backfills a store and BuildGrid's inline blobs, and kiln cleanup cleans it", async () => {
  const folder = tempDir();
  const [inline, ...blobs] = Array.from({ length: 5 }, () => blob(1000));
  await writeBlobs((await openStorage(disk(folder))).store, blobs);
  const theirs = new SqliteHandle(join(folder, 'index.db'));
  theirs.exec('create table "index" (digest_hash text primary key, digest_size_bytes int, inline_blob blob)');
  theirs.prepare('insert into "index" values (?, ?, ?)').run([inline.digest.hash, 1000, inline.data]);
  theirs.close();
  const config = join(folder, 'server.yml');
  writeFileSync(
    config,
    configWith(casOver(`!sql-index {storage: ${disk(folder)}, connection-string: "sqlite:///${folder}/index.db"}`)),
  );
  const output = async (...args) => (await kiln(args).exited).stdout;

  expect(JSON.parse(await output('index', config, '--json'))).toEqual({ indexed: 4, imported: 1 });
  expect((await kiln(['cleanup', config]).exited).stderr).toBe('kiln: --high-watermark is needed\n');
  const flags = ['--high-watermark', '4K', '--low-watermark', '2K'];
  expect(await output('cleanup', 'start', config, ...flags, '--dry-run')).toMatch(/^Would delete 3 blobs .* of 5 /);
  expect(await output('cleanup', config, ...flags)).toMatch(/^Deleted 3 blobs .* of 5 /);
  expect(await output('cleanup', config, ...flags)).toMatch(/^Deleted 0 blobs .* of 2 /);
});

test('a server cleans in the background, and warns when it evicts within the retention time', async () => {
  const clock = new ManualClock();
  const config = `${configWith(casOver(`!sql-index {storage: ${disk()}}`))}cleanup: [{index: *served, high-watermark: 150, low-watermark: 100}]`;
  const { client, logged } = await testServer({ config, clock });
  const old = blob(100);
  const young = blob(100);
  await client.put(old);
  clock.advance(SECOND);
  await client.put(young);
  clock.advance(MINUTE);
  await expect.poll(() => logged).toEqual([expect.stringContaining('too small'), 'cleanup deleted 1 blobs, 100 B']);
  expect([await client.has(old), await client.has(young)]).toEqual([false, true]);
});
