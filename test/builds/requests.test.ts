import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { KiB, MINUTE, MiB, SECOND } from '../../src/lib/units.ts';
import { toBlobStream } from '../../src/protocol/blob.ts';
import { ContentAddressableStorage } from '../../src/protocol/proto/reapi.ts';
import { CasClient } from '../../src/transport/client/cas-client.ts';
import { executeRemotely, waitExecution } from '../../src/transport/client/execution-client.ts';
import { blob } from '../support/blobs.ts';
import { TestBot } from '../support/bot.ts';
import { bazelEvent, fileIn, publish } from '../support/build-events.ts';
import { allRows, api, buildOf, digestText, TestBuild } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { scrape } from '../support/http.ts';
import { casOver, configWith } from '../support/parts.ts';
import { suiteScope } from '../support/scope.ts';
import { testServer } from '../support/server.ts';
import { startPostgres, startRedis } from '../support/services.ts';
import { describeWith } from '../support/tools.ts';

const listRequests = ({ server, id }, params) => allRows(server, `/builds/${id}/requests`, { groupBy: 0, ...params });
const createBlobs = (count) => Array.from({ length: count }, () => blob(20));

test("each of a build's requests is logged, with no build events", async () => {
  const server = await testServer();
  const writer = new TestBuild(server);
  const action = await writer.step('//:a', { makes: { 'out/a': 'contents' } });
  const reader = new TestBuild(server);
  const output = blob('contents');
  const large = blob(Buffer.alloc(4 * MiB));
  await reader.step('//:a', { makes: { 'out/a': 'contents' } });
  const client = reader.client({ targetId: '//:a', actionId: action.digest.hash });
  await client.bytes(output.wire);
  await new CasClient(client.remote, { compress: true }).write(toBlobStream(large));
  await client.has(blob('absent'));
  const wrong = { requests: [{ digest: blob('right').wire, data: Buffer.from('wrong') }] };
  await client.call(ContentAddressableStorage.method.batchUpdateBlobs, wrong);

  const common = { target: '//:a', mnemonic: 'Step', actionId: action.digest.hash };
  expect(await listRequests(writer)).toMatchObject([
    { ...common, cache: 'AC', status: 'miss', digest: digestText(action) },
    { ...common, cache: 'CAS', status: 'write', name: 'out/a', digest: digestText(output), size: 8 },
    { ...common, cache: 'AC', status: 'write' },
  ]);
  const rows = await listRequests(reader);
  expect(rows).toMatchObject([
    { cache: 'AC', status: 'hit', origin: writer.id },
    { cache: 'CAS', status: 'hit', name: 'out/a' },
    { status: 'write', size: 4 * MiB, compressed: true },
    { status: 'check', name: '1 of 1 missing' },
    { status: 'error', code: 'INVALID_ARGUMENT' },
  ]);
  expect(rows[2].sent).toBeLessThan(100 * KiB);
  expect(await reader.read()).toMatchObject({
    hasEvents: false,
    facts: { tool: 'test' },
    counts: { requests: 5, hits: 1 },
  });
});

test('an execution is one row, even if the client waits for it again or cancels it', async () => {
  const server = await testServer();
  const build = new TestBuild(server);
  const bot = await TestBot.join(server.client);
  const client = build.client();
  const { name, done } = await client.start(await server.client.action());
  await bot.finish(await bot.take());
  await Promise.all([done, waitExecution(client.remote, name)]);
  const left = new AbortController();
  const options = { signal: left.signal, onUpdate: () => left.abort() };
  await executeRemotely(client.remote, (await server.client.action()).digest, options).catch(() => {});
  await expect.poll(async () => (await listRequests(build)).map(({ code }) => code)).toEqual(['OK', 'CANCELLED']);
});

test('a read that is queued while its build is compacted sees all of the requests', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const builds = await Promise.all(Array.from({ length: 20 }, (_, n) => buildOf(server, { [`//:t${n}`]: {} })));
  await builds[0].read();
  const explaining = builds.map((build) => build.read('/explain'));
  await Promise.race(explaining);
  clock.advance(10 * SECOND);
  expect((await Promise.all(explaining)).map(({ misses }) => misses)).toEqual(builds.map(() => 1));
});

test('a file that only the events name gets that name', async () => {
  const server = await testServer();
  const build = new TestBuild(server);
  const profile = blob('profile');
  await build.client({ actionId: 'bes-upload' }).put(profile);
  await publish(server, build.id, [bazelEvent('buildToolLogs', { log: [fileIn(profile, 'command.profile.gz')] })]);
  expect(await listRequests(build, { search: 'BES-upload' })).toMatchObject([{ name: 'command.profile.gz' }]);
});

describe('pages', () => {
  const scope = suiteScope();
  let build;
  let all;

  beforeAll(async () => {
    const server = await testServer({ scope });
    await new TestBuild(server, { scope }).step('//lib:t3');
    build = new TestBuild(server, { scope });
    for (let number = 0; number < 12; number++) {
      await build.step(`//lib:t${number}`);
      const client = build.client({ targetId: `//lib:t${number % 5}`, actionId: `Äction-${number % 7}` });
      const blobs = Array.from({ length: 12 }, (_, index) => blob(1 + ((number * 7 + index * 13) % 40)));
      await client.put(...blobs);
      await client.cas.readMany([...blobs.slice(4), blob(9)].map(({ digest }) => digest));
    }
    all = await listRequests(build);
  });

  const FILTERS = ['', 'AC hit', 'AC miss', 'AC write', 'CAS hit', 'CAS write', 'error'];
  const KEYS = [undefined, 'start', 'durationMs', 'size', 'savedMs'];

  /** Computes the expected rows with a plain filter and sort. */
  function getExpectedRows({ filter, sort, desc, groupBy, search }) {
    const rows = all
      .filter(({ cache, status }) => `${cache} ${status}`.includes(FILTERS[filter]))
      .filter((row) =>
        [row.target, row.mnemonic, row.actionId, row.digest.split('/')[0], row.name].some((text) =>
          text.toLowerCase().includes(search.toLowerCase()),
        ),
      )
      .sort((a, b) => (desc ? -1 : 1) * (a[KEYS[sort]] - b[KEYS[sort]] || a.id - b.id));
    const getGroup = (row) => [row.id, row.actionId, row.target][groupBy];
    return [...new Set(rows.map(getGroup))].flatMap((group) => rows.filter((row) => getGroup(row) === group));
  }

  test('any filter, sort, grouping and search gives the rows that a plain sort does', async () => {
    expect(all.length).toBeGreaterThan(250);
    const queries = fc.record({
      filter: fc.constantFrom(0, 0, 0, 1, 2, 3, 4, 5, 6),
      sort: fc.integer({ min: 1, max: 4 }),
      desc: fc.boolean(),
      groupBy: fc.nat(2),
      search: fc.constantFrom('', '', '', 'T1', 'äCTION-3', 'step', '.out', 'ab', '.*'),
    });
    const check = async (query) => {
      expect((await listRequests(build, query)).map(({ id }) => id)).toEqual(
        getExpectedRows(query).map(({ id }) => id),
      );
    };
    await fc.assert(fc.asyncProperty(queries, check), { seed: 5, numRuns: 150 });
  });

  test('a page has 100 rows, and a bad parameter is named', async () => {
    expect(await build.read('/requests')).toMatchObject({ rows: { length: 100 }, matching: all.length });
    for (const name of ['filter', 'sort', 'groupBy', 'after'])
      await expect(build.read('/requests', { [name]: 99_999 })).rejects.toThrow(`400 ${name}: `);
  });
});

test('a finished build is compacted, again after more requests, and is complete after a restart', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const build = await buildOf(server, { '//:a': {}, '//:b': {} });
  const journals = () => {
    clock.advance(5 * SECOND);
    return readdirSync(join(server.dataDir, 'builds.sqlite-requests'));
  };
  const before = await listRequests(build);
  await expect.poll(journals).toEqual([]);
  expect(await listRequests(build)).toEqual(before);
  await build.step('//:c');
  const after = await listRequests(build);
  await expect.poll(journals).toEqual([]);
  await build.client().has(blob('last'));
  await server.drain();

  const restarted = await listRequests({ id: build.id, server: await testServer({ dataDir: server.dataDir }) });
  expect([before.length, after.length, restarted.length]).toEqual([6, 9, 10]);
  expect(restarted.slice(0, 9)).toEqual(after);
});

test.each([
  ['request-buffer', { requestBuffer: KiB }],
  ['build-requests', { buildRequests: 10 }],
])('requests past %s are served, and counted as dropped', async (_, limit) => {
  const server = await testServer({ clock: new ManualClock(), limit });
  const build = new TestBuild(server);
  const kept = createBlobs(30);
  const lost = createBlobs(7);
  await build.client().put(...kept);
  if (limit.buildRequests) await build.read();
  await build.client().put(...lost);
  expect(await server.client.has(lost[0])).toBe(true);
  expect((await build.read()).counts).toMatchObject({ requests: 37, dropped: 7 });
  expect(await listRequests(build)).toHaveLength(30);
  expect((await scrape(server)).kiln_request_log_dropped_total).toBe(7);
  expect((await build.read('/explain')).notes).toEqual([expect.stringContaining('7 of')]);
});

describeWith(['PostgreSQL', 'Redis'], 'with several replicas', () => {
  const scope = suiteScope();
  let postgres;
  let redis;

  beforeAll(async () => {
    [postgres, redis] = await Promise.all([startPostgres(scope), startRedis(scope)]);
  });

  async function replicas(journal) {
    const clock = new ManualClock();
    const url = await postgres.newDatabase();
    const builds = `builds: {connection-string: "${url}"${journal ? `, redis: !redis-connection {${journal.keys}}` : ''}}`;
    const config = `${configWith(casOver('!lru-storage {size: 1M}'))}http: {address: "127.0.0.1:0"}\n${builds}\n`;
    const servers = [await testServer({ clock, config }), await testServer({ clock, config })];
    const countJournaled = async () => {
      clock.advance(MINUTE);
      const inSql = await postgres.query(url, "select 1 from kiln_build_items where kind = 'journal'");
      return inSql.rowCount + (journal ? await journal.run((client) => client.dbsize()) : 0);
    };
    return { clock, countJournaled, builds: servers.map((server) => new TestBuild(server, { id: 'shared' })) };
  }

  test.each(['Redis', 'PostgreSQL'])(
    'requests from all replicas are journaled in %s until they are compacted',
    async (where) => {
      const { builds, countJournaled } = await replicas(where === 'Redis' && redis.newDatabase());
      for (const build of builds) await build.client().put(...createBlobs(3));
      for (const build of builds) await build.read();
      const rows = await listRequests(builds[0]);
      expect(rows).toHaveLength(6);
      await expect.poll(countJournaled).toBe(0);
      expect([await listRequests(builds[0]), await listRequests(builds[1])]).toEqual([rows, rows]);
    },
  );

  test('while Redis is down, calls are served and their requests counted as dropped', async () => {
    const { clock, builds } = await replicas(redis.newDatabase());
    await redis.stop();
    await builds[0].client().put(...createBlobs(3));
    const { counts } = await clock.advanceUntil(api(builds[0].server, '/builds/shared'), SECOND);
    expect(counts).toMatchObject({ requests: 3, dropped: 3 });
  });
});
