import { existsSync, statfsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import { sql } from 'kysely';
import { expect, test } from 'vitest';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { createItem, putItems, toSortableName } from '../../src/builds/items.ts';
import { SHARED_BUILDS_THREAD } from '../../src/builds/thread/builds-thread.ts';
import { openSqlite } from '../../src/lib/db/sqlite.ts';
import { rebuildSqlite } from '../../src/lib/db/sqlite-rebuild.ts';
import { Code } from '../../src/lib/errors.ts';
import { KiB, MINUTE, MiB } from '../../src/lib/units.ts';
import { BuildEventSchema } from '../../src/protocol/proto/bazel-events.ts';
import { QueryBuildEvents } from '../../src/protocol/proto/build-events.ts';
import { failure } from '../support/blobs.ts';
import { bazelEvent, EventStream, finished, printed, publish, started } from '../support/build-events.ts';
import { api, apiRequest } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { createExt4Image, mountExt4Image } from '../support/disk.ts';
import { scrape } from '../support/http.ts';
import { tempDir } from '../support/scope.ts';
import { testServer } from '../support/server.ts';
import { describeWith } from '../support/tools.ts';

const readLog = async (server, id) => (await apiRequest(server, `/builds/${id}/log`)).text;
/** Each line is different, so a piece in the wrong place shows. */
const numberedLines = (size) => Array.from({ length: size / 16 }, (_, n) => `${n}\n`.padStart(16)).join('');
const built = (label) => bazelEvent('completed', { success: true }, { targetCompleted: { label } });
const getDatabasePath = ({ dataDir }) => join(dataDir, 'builds.sqlite');

function measureDatabase(server) {
  const path = getDatabasePath(server);
  return statSync(path).size + statSync(`${path}-wal`).size;
}

onEachDatabase((start) => {
  test('a large event is redacted and stored whole and once, while its build gets other events', async () => {
    const server = await start();
    const lines = numberedLines(2.5 * MiB);
    const large = printed(`${lines}GITHUB_TOKEN=hunter2\n`);
    const redacted = `${lines}GITHUB_TOKEN=<REDACTED>\n`;
    // The same event comes twice at once, as it does when a client reconnects to another replica.
    let isStored = false;
    const storing = Promise.all([1, 2].map(() => new EventStream(server, 'b').send([large]))).finally(() => {
      isStored = true;
    });
    const other = new EventStream(server, 'b', { buildId: 'other' });
    let count = 0;
    for (; !isStored; count++) await other.send([printed('small\n')]);
    expect(await storing).toEqual([[1], [1]]);

    expect((await readLog(server, 'b')).split(redacted).join('|')).toMatch(/^(small\n)*\|(small\n)*$/);
    expect((await api(server, '/builds/b')).consoleBytes).toBe(redacted.length + count * 'small\n'.length);
    const { streams } = await server.client.call(QueryBuildEvents.method.queryEventStreams, {
      buildIdPattern: '^group',
    });
    const texts = streams[0].events.map(({ event }) => fromBinary(BuildEventSchema, event.event.value.value));
    expect(texts.map(({ payload }) => payload.value.stderr === redacted)).toEqual([true]);
  });

  test('a second try replaces more targets than one transaction deletes, and no other build loses any', async () => {
    const server = await start();
    const targets = Array.from({ length: 2100 }, (_, number) => built(`//:t${number}`));
    await publish(server, 'b', [started(), ...targets, finished()]);
    await publish(server, 'other', [started(), built('//:t1'), finished()]);
    await publish(server, 'b', [started(), built('//:new'), finished()], { buildId: 'again' });
    for (const id of ['b', 'other']) expect((await api(server, `/builds/${id}`)).targets).toEqual({ built: 1 });
  });
});

test('the events before a refused one are stored', async () => {
  const server = await testServer();
  const stream = new EventStream(server, 'b');
  const accepted = stream.send([printed('kept\n')]);
  stream.next = -1;
  const refused = stream.send([printed('refused\n')]);
  expect(await accepted).toEqual([1]);
  await expect(refused).rejects.toThrow(/sequence_number: -1 is out of range/);
  expect(await readLog(server, 'b')).toBe('kept\n');
});

test('a crash of the builds thread loses no acknowledged event, and what a large event left is ignored', async () => {
  const server = await testServer();
  const stream = new EventStream(server, 'b');
  await stream.send([started(), printed('before\n')]);
  await using db = await openSqlite(getDatabasePath(server));
  const abandoned = createItem({ build: 'b', kind: 'console' }, toSortableName(10), Buffer.from('xxx'));
  await db.transaction(({ query }) => putItems(query, [abandoned]));

  SHARED_BUILDS_THREAD.terminate(new Error('a test stopped it'));
  expect(await readLog(server, 'b')).toBe('before\n');
  await stream.end(printed('after\n'), finished());
  expect(await readLog(server, 'b')).toBe('before\nafter\n');
});

test('a cancelled stream counts towards the limits while its events wait to be stored', async () => {
  const server = await testServer();
  const stream = new EventStream(server, 'b');
  await stream.send([started()]);
  const countCalls = async () => (await scrape(server))['kiln_requests_in_flight{lane="streams"}'];
  const hasEnded = async () => Object.keys(await scrape(server)).some((name) => /EventStream.*CANCELLED/.test(name));
  await using db = await openSqlite(getDatabasePath(server));
  await db.transaction(async () => {
    stream.send([printed('waiting\n')]).catch(() => {});
    stream.vanish();
    await expect.poll(hasEnded).toBe(true);
    expect(await countCalls()).toBe(1);
  });
  await expect.poll(countCalls).toBe(0);
});

test('rows that a build gets while it is being removed are removed too', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock, limit: { keptBuilds: KiB } });
  await publish(server, 'b', [printed(numberedLines(4 * KiB)), finished()]);
  await using db = await openSqlite(getDatabasePath(server));
  // This stands for an event that arrives after the build's events have been deleted.
  const trigger = `create trigger late after delete on kiln_build_streams begin
    insert into kiln_build_events (build, stream, sequence, data) values (old.build, old.id, 9, x'');
    update kiln_builds set active_at = 1 where id = old.build;
  end`;
  await db.transaction(({ execute }) => execute(trigger, []));
  const readAll = (table) => db.query.selectFrom(table).selectAll().execute();
  clock.advance(MINUTE);
  await expect.poll(() => readAll('kiln_builds')).toEqual([]);
  expect(await readAll('kiln_build_events')).toEqual([]);
});

test.each(['this release', 'an earlier release'])('a sweep shrinks a database that %s made', async (maker) => {
  const dataDir = tempDir();
  const path = getDatabasePath({ dataDir });
  // A file that is opened in this way has no auto-vacuum.
  if (maker !== 'this release') await (await openSqlite(path))[Symbol.asyncDispose]();
  const clock = new ManualClock();
  const server = await testServer({ dataDir, clock, limit: { keptBuilds: 500 * KiB } });
  const lines = numberedLines(MiB);
  const kept = numberedLines(64 * KiB);
  await publish(server, 'old', [printed(lines), printed(lines), printed(lines), finished()]);
  clock.advance(1);
  await publish(server, 'new', [printed(kept), finished()]);
  expect(measureDatabase(server)).toBeGreaterThan(6 * MiB);

  clock.advance(MINUTE);
  await expect.poll(() => measureDatabase(server)).toBeLessThan(1.5 * MiB);
  expect(await readLog(server, 'new')).toBe(kept);
  await expect(api(server, '/builds/old')).rejects.toThrow(/^404/);
  await publish(server, 'later', [printed('hello\n'), finished()]);
  await using db = await openSqlite(path);
  const check = ({ execute }) => execute('select * from pragma_integrity_check, pragma_auto_vacuum', []);
  expect(await db.transaction(check)).toEqual([{ integrity_check: 'ok', auto_vacuum: 2 }]);
  expect(existsSync(`${path}-rebuild`)).toBe(false);
});

test('a rebuild that the disk has no room for is not started, and one that fails says why', async () => {
  const path = join(tempDir(), 'builds.sqlite');
  const { signal } = new AbortController();
  await expect(rebuildSqlite(path, 2 ** 50, signal)).rejects.toEqual(
    failure(Code.RESOURCE_EXHAUSTED, 'of free disk space'),
  );
  expect(existsSync(path)).toBe(false);
  await expect(rebuildSqlite(tempDir(), 0, signal)).rejects.toEqual(failure(Code.UNAVAILABLE, 'unable to open'));
});

describeWith(['ext4'], 'on a nearly full disk', () => {
  test('a sweep removes builds and shrinks the database', async () => {
    const disk = await mountExt4Image(await createExt4Image({ size: 32 * MiB }));
    const clock = new ManualClock();
    const path = getDatabasePath({ dataDir: disk });
    const flags = { port: 0, httpPort: 0, slots: 0, runnerSlots: 0, limit: { keptBuilds: 5 * MiB } };
    const builds = `builds: {connection-string: "sqlite:///${path}"}`;
    const config = formatDefaultConfig({ ...flags, dataDir: tempDir() }).replace('builds: {}', builds);
    const server = await testServer({ clock, config });
    const lines = numberedLines(MiB);
    await publish(server, 'old', [printed(lines), printed(lines), printed(lines), finished()]);
    clock.advance(1);
    // This build's pages are at the end of the file, so each of them has to be moved.
    await publish(server, 'new', [printed(lines), printed(lines), finished()]);
    await using db = await openSqlite(path);
    await sql`pragma wal_checkpoint(truncate)`.execute(db.query);
    const before = statSync(path).size;
    const { bavail, bsize } = statfsSync(disk);
    writeFileSync(join(disk, 'filler'), Buffer.alloc(bavail * bsize - 1.5 * MiB));

    clock.advance(MINUTE);
    await expect.poll(() => statSync(path).size).toBeLessThan(before - 5 * MiB);
    expect((await readLog(server, 'new')) === lines + lines).toBe(true);
  });
});
