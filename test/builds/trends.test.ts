import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { computeFactColumns, lockBuild } from '../../src/builds/build-queries.ts';
import { decodeCells, encodeCells, SUM_FIELDS } from '../../src/builds/trends/cells.ts';
import { addToHistogram, estimatePercentile, findDurationBucket } from '../../src/builds/trends/histogram.ts';
import { addBuildToCells, removeShare } from '../../src/builds/trends/quarter.ts';
import { recordTrend } from '../../src/builds/trends/record.ts';
import { addTrendTables } from '../../src/builds/trends/tables.ts';
import { openDatabase } from '../../src/lib/db/location.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../../src/lib/units.ts';
import { executeRemotely } from '../../src/transport/client/execution-client.ts';
import { EventStream, finished, onBranch, publish, started } from '../support/build-events.ts';
import { allRows, api, apiRequest, buildOf, TestBuild } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase, serverOn } from '../support/databases.ts';
import { request } from '../support/http.ts';
import { tempDir, thisTest } from '../support/scope.ts';
import { serverWithClosedInstance, testServer } from '../support/server.ts';
import { startPostgres } from '../support/services.ts';
import { describeWith } from '../support/tools.ts';
import { publishTimedBuild, waitForTrends } from '../support/trends.ts';

const within2Percent = (ms) => expect.toSatisfy((value) => Math.abs(value - ms) <= 0.02 * ms);
const countByName = ({ groups }) => groups.map(({ name, total }) => [name, total.builds]);

onEachDatabase((startServer) => {
  test("builds are summed by the viewer's day and by each dimension, and outlive their retention", async () => {
    const clock = new ManualClock();
    const server = await startServer({ clock, limit: { buildRetention: 3 * DAY, trendRetention: 10 * DAY } });
    const main = { BRANCH_NAME: 'main', ROLE: 'CI', USER: 'robot', REPO_URL: 'git@github.com:Acme/App.git' };
    for (const [index, seconds] of [10, 20, 300].entries()) {
      await new TestBuild(server, { id: `ci-${index}` }).step('//:a');
      await publishTimedBuild(server, `ci-${index}`, { seconds, code: index === 2 ? 1 : 0, command: 'test', ...main });
    }
    await waitForTrends(server, clock, { total: { builds: 3, hits: 2 } });
    // It is now 18:20 on January 1 in UTC, and five past midnight in Kathmandu.
    clock.advance(Date.parse('2030-01-01T18:20:00Z') - clock.now());
    await publishTimedBuild(server, 'stopped', { seconds: 9000, code: 8, USER: 'Ana B' });
    const all = await waitForTrends(server, clock, { total: { builds: 4 } });
    expect(all.total).toMatchObject({ succeeded: 2, failed: 1, cancelled: 1, hits: 2, misses: 1, timedBuilds: 4 });
    expect(all.total).toMatchObject({ medianMs: within2Percent(20 * SECOND), p95Ms: within2Percent(300 * SECOND) });

    const read = (params) => api(server, '/trends', { days: 2, ...params });
    const countByDay = async (zone) => (await read({ zone })).points.map(({ builds }) => builds);
    expect(await countByDay('UTC')).toEqual([0, 4]);
    expect(await countByDay('Asia/Kathmandu')).toEqual([3, 1]);
    expect(await countByDay('America/Los_Angeles')).toEqual([3, 1]);
    const splits = {
      repo: ['acme/app', ''],
      branch: ['main', ''],
      user: ['robot', 'Ana B'],
      role: ['ci', 'developer'],
      command: ['test', 'build'],
    };
    for (const [split, [first, second]] of Object.entries(splits)) {
      expect(countByName(await read({ split }))).toEqual([
        [first, 3],
        [second, 1],
      ]);
      expect((await read({ [split]: second || '""' })).total).toMatchObject({ builds: 1, cancelled: 1 });
    }
    expect(await read({ repo: 'https://github.com/acme/app', split: 'user' })).toMatchObject({
      groups: [{ name: 'robot', points: [{ builds: 0 }, { builds: 3, failed: 1 }] }],
      choices: { repo: ['acme/app', ''], user: ['robot'] },
    });

    clock.advance(2 * DAY + 12 * HOUR);
    await waitForTrends(server, clock, { total: { ...all.total, expired: 3 } });
    await expect.poll(async () => (await allRows(server, '/builds')).map(({ id }) => id)).toEqual(['stopped']);
    clock.advance(9 * DAY);
    await waitForTrends(server, clock, { total: { builds: 0 } });
  });

  test('a build counts once when it comes back, starts again, or gets late requests', async () => {
    const clock = new ManualClock();
    const server = await startServer({ clock });
    const stream = new EventStream(server, 'b');
    await stream.send([started(), onBranch('first')]);
    expect(await api(server, '/trends')).toMatchObject({ total: { builds: 0 }, pending: { builds: 1 } });
    stream.vanish();
    const lost = await waitForTrends(server, clock, { total: { builds: 1, failed: 0 }, pending: { builds: 0 } });
    expect(lost.total.medianMs).toBeUndefined();

    await publish(server, 'b', [started(), onBranch('first'), finished(1)]);
    await waitForTrends(server, clock, { total: { builds: 1, failed: 1 } });
    await publish(server, 'b', [started(), onBranch('second'), finished()], { buildId: 'again' });
    await new TestBuild(server, { id: 'b' }).step('//:late');
    const last = await waitForTrends(server, clock, { total: { builds: 1, succeeded: 1, failed: 0, misses: 1 } });
    expect(last.choices.branch).toEqual(['second']);
  });
});

describeWith(['PostgreSQL'], 'with two replicas', () => {
  test('builds that share a cell are each counted once', async () => {
    const clock = new ManualClock();
    const url = await (await startPostgres(thisTest)).newDatabase();
    const replicas = [await serverOn(url, { clock }), await serverOn(url, { clock })];
    const publishOne = (_, n) => publishTimedBuild(replicas[n % 2], `b${n}`, { seconds: 1, USER: `u${n % 3}` });
    await Promise.all(Array.from({ length: 24 }, publishOne));
    const trends = await waitForTrends(replicas[0], clock, { pending: { builds: 0 } }, { split: 'user' });
    expect(Object.fromEntries(countByName(trends))).toEqual({ u0: 8, u1: 8, u2: 8 });
  });
});

test('a crowded quarter of an hour stops growing, and loses no build', () => {
  const cells = [];
  const figures = { sums: Object.fromEntries(SUM_FIELDS.map((field) => [field, 1])), durationMs: 5 };
  const shares = Array.from({ length: 2000 }, (_, n) => addBuildToCells(cells, [n + 1, 1, 1, n + 1, 1, 1, 1], figures));
  expect(cells).toHaveLength(1501);
  expect(decodeCells(encodeCells(cells)).reduce((sum, { sums }) => sum + sums[0], 0)).toBe(2000);
  for (const share of shares) removeShare(cells, share);
  expect(cells).toEqual([]);
});

test('a build that expires before it is summarized is counted', async () => {
  const clock = new ManualClock();
  const dataDir = tempDir();
  const first = await testServer({ clock, dataDir });
  await publishTimedBuild(first, 'b', { seconds: 5, code: 1 });
  await first.drain();
  // The build's background work is put off, as it is while another replica has taken it.
  const db = await openBuildsDatabase(dataDir);
  await db.transaction(({ query }) =>
    query
      .updateTable('kiln_builds')
      .set({ due_at: clock.now() + DAY })
      .execute(),
  );
  const server = await testServer({ clock, dataDir, limit: { keptBuilds: 1 } });
  clock.advance(MINUTE);
  await waitForTrends(server, clock, { total: { builds: 1, failed: 1, expired: 1 }, pending: { builds: 0 } });
});

test('a build that comes back, and is removed while it runs, is counted once', async () => {
  const clock = new ManualClock();
  const first = await testServer({ clock });
  const lost = new EventStream(first, 'b');
  await lost.send([started()]);
  lost.vanish();
  await waitForTrends(first, clock, { total: { builds: 1 } });
  await first.drain();

  const server = await testServer({ clock, dataDir: first.dataDir, limit: { keptBuilds: 1 } });
  clock.advance(50 * SECOND);
  await Object.assign(new EventStream(server, 'b'), { next: 2 }).send([onBranch('main')]);
  clock.advance(10 * SECOND);
  await expect.poll(async () => (await apiRequest(server, '/builds/b')).status).toBe(404);
  expect((await api(server, '/trends')).total.builds).toBe(0);
  await server.drain();

  const last = await testServer({ clock, dataDir: first.dataDir });
  await publish(last, 'b', [started(), finished()], { buildId: 'again' });
  await waitForTrends(last, clock, { total: { builds: 1, succeeded: 1 } });
});

test('the mean queue time counts the executions that were cancelled while they waited', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const build = new TestBuild(server);
  const { digest } = await server.client.action();
  const [cancel, onUpdate] = [new AbortController(), vi.fn()];
  executeRemotely(build.client().remote, digest, { signal: cancel.signal, onUpdate }).catch(() => {});
  await expect.poll(() => onUpdate).toHaveBeenCalled();
  clock.advance(3 * SECOND);
  cancel.abort();
  await expect.poll(async () => (await build.read()).counts).toMatchObject({ executions: 0, queuedMs: 3000 });
  await build.end();
  await waitForTrends(server, clock, { total: { builds: 1, executions: 1, queuedMs: 3000 } });
});

async function openBuildsDatabase(dataDir) {
  const db = await openDatabase({ sqlite: join(dataDir, 'builds.sqlite') }, console);
  thisTest.defer(() => db[Symbol.asyncDispose]());
  return db;
}

test('builds from before the upgrade have no queue time, and a CI run is counted apart from its builds', async () => {
  const clock = new ManualClock();
  const dataDir = tempDir();
  await (await testServer({ clock, dataDir })).drain();
  const db = await openBuildsDatabase(dataDir);
  const insert = (id, facts, columns) =>
    db.transaction(async (tx) => {
      const row = await lockBuild(tx, id, 'ana', clock.now());
      const change = { ...computeFactColumns(row, facts), listed: 1, outcome: 'succeeded', ...columns };
      await tx.query.updateTable('kiln_builds').set(change).where('id', '=', id).execute();
    });
  await insert('old', { branch: 'old' }, { executions: 90, hits: 5 });
  await db.transaction(async ({ query }) => {
    for (const name of ['days', 'quarters', 'entries']) await query.schema.dropTable(`kiln_trend_${name}`).execute();
    await addTrendTables(query, db.dialect);
  });
  await insert('run', { run: { as: '' } }, { outcome: 'failed' });
  await insert('child', { parent: 'run' }, { outcome: 'failed', queue_waits: 2, queued_ms: 600, saved_ms: 2 ** 40 });
  // A replica that dies before it marks a build as summarized has already counted it.
  const deps = { db, clock, limits: { trendRetention: DAY, trendNames: 10 } };
  await Promise.all(['old', 'child', 'child'].map((id) => recordTrend(deps, id)));

  const server = await testServer({ clock, dataDir });
  await waitForTrends(server, clock, { total: { builds: 1, failed: 1 } }, { kind: 'run' });
  const { total } = await api(server, '/trends');
  expect(total).toMatchObject({ builds: 2, failed: 1, timedBuilds: 1, executions: 2, queuedMs: 600, savedMs: 2 ** 40 });
  const old = await api(server, '/trends', { branch: 'old' });
  expect(old.total).toMatchObject({ builds: 1, hits: 5, timedBuilds: 0 });
  expect([old.total.queuedMs, old.total.savedMs]).toEqual([undefined, undefined]);
});

test("names past the limit count as other, but yesterday's keep their place", async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock, limit: { trendNames: 2 } });
  const build = (id, BRANCH_NAME) => publishTimedBuild(server, id, { seconds: 1, BRANCH_NAME });
  await build('yesterday', 'main');
  await waitForTrends(server, clock, { total: { builds: 1 } });
  clock.advance(DAY);
  for (const branch of ['a', 'b', 'c', 'd', 'main']) {
    await build(branch, branch);
    clock.advance(1);
  }
  const trends = await waitForTrends(server, clock, { total: { builds: 6 } }, { split: 'branch' });
  expect(Object.fromEntries(countByName(trends))).toEqual({ main: 2, a: 1, b: 1 });
  expect(trends.other.builds).toBe(2);
  expect(await api(server, '/trends', { branch: 'c' })).toMatchObject({ total: { builds: 0 }, undecided: 2 });
});

test('days follow changes of the clocks, and a bad parameter is named', async () => {
  const server = await testServer();
  const getHours = async (zone, until) =>
    (await api(server, '/trends', { zone, until, days: 3 })).days.map(({ from, to }) => (to - from) / HOUR);
  expect(await getHours('Europe/Paris', '2026-03-30')).toEqual([24, 23, 24]);
  expect(await getHours('America/Santiago', '2026-09-07')).toEqual([24, 23, 24]);
  expect(await getHours('Australia/Lord_Howe', '2026-04-06')).toEqual([24, 24.5, 24]);
  const bad = { days: ['0', '401', 'x'], until: ['2030-02-30', 'May'], zone: ['Mars'], split: ['constructor'] };
  for (const [name, values] of Object.entries({ ...bad, role: ['boss'], kind: ['all'] })) {
    for (const value of values) {
      const { status, text } = await apiRequest(server, '/trends', { [name]: value });
      expect([status, text]).toEqual([400, expect.stringMatching(`${name}.*${value}`)]);
    }
  }
});

test('a caller gets the figures and the names of only the builds that it may see', async () => {
  const clock = new ManualClock();
  const server = await serverWithClosedInstance({ clock });
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  await buildOf(server, { '//:a': {} }, { instance: 'open', ...as('robot') });
  await buildOf(server, { '//:a': {} }, { instance: 'closed', branch: 'secret', ...as('robot') });
  const read = async (actor) => (await request(`${server.httpUrl}/api/trends?split=branch`, as(actor))).text;
  const readTotal = async (actor) => JSON.parse(await read(actor)).total;
  await clock.advanceUntil(expect.poll(() => readTotal('robot')).toMatchObject({ builds: 2, misses: 2 }), 1000);
  expect(await readTotal('other')).toMatchObject({ builds: 1, misses: 1 });
  expect(await read('other')).not.toContain('secret');
});

test('a percentile is within 2% of the true one', () => {
  const durations = fc.array(fc.oneof(fc.nat(1000), fc.nat(DAY), fc.integer({ min: 0, max: 2 ** 46 })), {
    minLength: 1,
  });
  fc.assert(
    fc.property(durations, fc.constantFrom(50, 95), (values, percent) => {
      const histogram = new Map();
      for (const ms of values) addToHistogram(histogram, findDurationBucket(ms), 1);
      const exact = values.toSorted((a, b) => a - b)[Math.ceil((values.length * percent) / 100) - 1];
      expect(Math.abs(estimatePercentile(histogram, percent) - exact)).toBeLessThanOrEqual(0.02 * exact + 0.5);
    }),
  );
});
