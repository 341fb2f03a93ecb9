import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { DAY, MINUTE, SECOND } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { fileIn } from '../../support/build-events.ts';
import { allRows, api, apiRequest } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { request } from '../../support/http.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { serverWithClosedInstance, testServer } from '../../support/server.ts';
import { junit, recordAll, testBuild } from '../../support/test-results.ts';

const passed = (cases, more) => ({ status: 'PASSED', xml: junit(cases), ...more });
const failed = (cases, more) => ({ status: 'FAILED', xml: junit(cases), ...more });
const RETRIED = [
  failed({ a: true, b: 'reset' }, { ms: 4000 }),
  passed({ a: true, b: true }, { attempt: 2, summary: 'FLAKY' }),
];
const CI = { metadata: { ROLE: 'CI' } };

onEachDatabase((startServer) => {
  const scope = suiteScope();
  const clock = new ManualClock();
  let server;
  beforeAll(async () => {
    server = await startServer({ scope, clock });
  });

  /** The tests share the server, so each has a repository of its own. */
  const inRepo = (repo) => ({
    run(tests, options) {
      clock.advance(SECOND);
      return testBuild(server, tests, { repo, ...options });
    },
    history: (label, params) => api(server, '/tests/history', { label, repo, ...params }),
    flaky: (params) => api(server, '/tests/flaky', { repo, ...params }),
  });
  const record = () => recordAll(server, clock);
  const judge = async (build, label) => (await build.read('/test-verdicts', { label })).verdicts[0];

  // This test comes first, so that it has only its own build to expire.
  test("results count once towards their build's bytes, and expire with it", async () => {
    const { run, history, flaky } = inRepo('kept');
    const getBytes = async () =>
      Number(/^kiln_build_bytes (\d+)/m.exec((await request(`${server.httpUrl}/metrics`)).text)[1]);
    const names = Array.from({ length: 2000 }, (_, index) => [blob(String(index)).digest.hash, true]);
    const build = await run({ '//:big': passed(Object.fromEntries(names)), '//:k': RETRIED });
    const unrecorded = await getBytes();
    await record();
    const recorded = await getBytes();
    expect(recorded - unrecorded).toBeGreaterThan(2000 * 32);

    await build.step('//:late');
    await build.read();
    await record();
    expect(Math.abs((await getBytes()) - recorded)).toBeLessThan(2000 * 16);
    expect((await history('//:big')).rows).toMatchObject([{ cases: { passed: 2000 } }]);
    expect((await flaky()).flakes).toBe(1);

    clock.advance(31 * DAY);
    await clock.advanceUntil(expect.poll(getBytes).toBe(0), MINUTE);
    expect(await history('//:big')).toMatchObject({ rows: [], choices: [] });
    expect((await flaky({ since: '90d' })).rows).toEqual([]);
  });

  test('cases are listed failures first, with shards merged and attempts apart, before and after they are stored', async () => {
    const many = Object.fromEntries(Array.from({ length: 120 }, (_, index) => [`case${index}`, true]));
    const build = await inRepo('cases').run({
      '//:t': [
        passed(many),
        failed({ lucky: 'reset', broken: 'first' }, { shard: 2 }),
        failed({ lucky: true, broken: 'second' }, { shard: 2, attempt: 2 }),
      ],
    });
    const list = (params) => build.read('/test-cases', { label: '//:t', ...params });
    const before = await list();
    expect(before).toMatchObject({ counts: { failed: 1, flaky: 1, passed: 120 }, matching: 122, notes: [] });
    expect(before.rows.slice(0, 2)).toMatchObject([
      { name: 'broken', outcomes: [1, 2].map((attempt) => ({ shard: 2, attempt, status: 'failed' })) },
      { name: 'lucky', status: 'flaky', failures: 1, attempts: 2 },
    ]);
    expect((await list({ attempt: '1.2' })).rows).toMatchObject([
      { name: 'broken', outcomes: [{ message: { summary: 'second' } }] },
      { name: 'lucky', status: 'passed' },
    ]);
    expect((await list({ search: 'suite.CASE11' })).matching).toBe(11);
    expect((await list({ search: 'reset' })).rows).toMatchObject([{ name: 'lucky' }]);
    await record();
    expect(await list()).toEqual(before);
    expect(await allRows(server, `/builds/${build.id}/test-cases`, { label: '//:t', status: 'passed' })).toHaveLength(
      120,
    );
  });

  test('a history keeps configurations and repositories apart, and does not count a cached result as a run', async () => {
    const { run, history } = inRepo('history');
    const first = await run({ '//:h': passed({ a: true }) }, { flags: ['--test_env=A=1'] });
    await run({ '//:h': passed({ a: true }, { cached: true }) });
    await run({ '//:h': 'FAILED' }, { flags: ['--copt=-fsanitize=address'] });
    await run({ '//:h': 'FAILED' }, { mnemonic: 'k8-opt' });
    await run({ '//:h': 'FAILED' }, { repo: 'other' });
    const second = await run(
      { '//:h': failed({ a: 'wrong', b: true }) },
      { repo: 'git@github.com:History.git', branch: 'x' },
    );
    await record();
    const found = await history('//:h');
    expect(found.rows).toMatchObject([{ build: second.id, failedCases: [{ name: 'a' }] }, { build: first.id }]);
    expect(found.recent).toEqual({ runs: 2, failed: 1, flakes: 0 });
    expect(found.choices.map(({ repo, configuration }) => `${repo} ${configuration.name}`)).toEqual([
      'history k8-fastbuild',
      'other k8-fastbuild',
      'history k8-opt',
      'history k8-fastbuild --copt=-fsanitize=address',
    ]);
    expect((await history('//:h', { branch: 'main' })).rows).toMatchObject([{ build: first.id }]);
    const ofCase = async (name) => (await history('//:h', { suite: 'Suite', name })).rows.map((row) => row.case);
    expect(await ofCase('a')).toMatchObject([{ message: { summary: 'wrong' } }, { status: 'passed', durationMs: 250 }]);
    expect(await ofCase('b')).toMatchObject([{ status: 'passed' }, { status: 'absent' }]);
  });

  test('a history is paged without a gap, also among builds that started at the same moment', async () => {
    const builds = await Promise.all(
      Array.from({ length: 32 }, () => testBuild(server, { '//:p': 'PASSED' }, { repo: 'paged' })),
    );
    await record();
    const rows = await allRows(server, '/tests/history', { label: '//:p', branch: 'main' });
    expect(rows.map(({ build }) => build)).toEqual(
      builds
        .map(({ id }) => id)
        .sort()
        .reverse(),
    );
  });

  test('flaky tests are ranked by the time of their failed attempts, and only proof counts', async () => {
    const { run, flaky } = inRepo('flaky');
    const commit = { metadata: { COMMIT_SHA: 'same' } };
    const before = await run(
      { '//:earlier': { status: 'PASSED', inputs: 'e' }, '//:edited': { status: 'PASSED', inputs: 'v1' } },
      commit,
    );
    const middle = await run(
      {
        '//:retry': RETRIED,
        '//:runs': [
          { status: 'TIMEOUT', ms: 9000 },
          { status: 'PASSED', run: 2, summary: 'TIMEOUT' },
        ],
        '//:earlier': { status: 'FAILED', inputs: 'e', ms: 2000 },
        '//:later': failed({ c: 'no' }, { inputs: 'l', ms: 3000 }),
        '//:edited': { status: 'FAILED', inputs: 'v2' },
        '//:shards': ['PASSED', { status: 'FAILED', shard: 2 }],
        // The passing shard's second action makes its test.xml, and has the same digest whatever the test's inputs.
        '//:fallback': [
          { status: 'PASSED', inputs: ['s1', 'xml'] },
          { status: 'FAILED', shard: 2, inputs: 's2' },
        ],
        '//:outage': [
          { status: 'REMOTE_FAILURE', inputs: 'o' },
          { status: 'PASSED', attempt: 2 },
        ],
        '//:stopped': { status: 'INCOMPLETE', inputs: 'i' },
        '//:unbuilt': { status: 'FAILED_TO_BUILD', inputs: 'u' },
      },
      commit,
    );
    const again = { later: 'l', outage: 'o', stopped: 'i', unbuilt: 'u', fallback: ['fixed', 'xml'] };
    const after = await run({
      ...Object.fromEntries(
        Object.entries(again).map(([name, inputs]) => [`//:${name}`, { status: 'PASSED', inputs }]),
      ),
      '//:retry': RETRIED.map((attempt) => ({ ...attempt, cached: true })),
    });
    await record();
    const { rows, ...totals } = await flaky();
    expect(totals).toMatchObject({ tests: 4, flakes: 4, costMs: 18_000 });
    expect(rows).toMatchObject([
      { label: '//:runs', costMs: 9000, flakes: { runs: 1 } },
      { label: '//:retry', costMs: 4000, cases: [{ name: 'b', flakes: 1 }], recent: { runs: 1, flakes: 1 } },
      { label: '//:later', cases: [{ name: 'c' }], evidence: [{ build: middle.id, flake: { passedIn: after.id } }] },
      { label: '//:earlier', evidence: [{ flake: { kind: 'same-inputs', passedIn: before.id } }] },
    ]);
    expect(await judge(middle, '//:later')).toMatchObject({ kind: 'flaked', ownFlake: { passedIn: after.id } });
    expect((await flaky({ since: '1s' })).rows).toEqual([]);
    expect((await flaky({ repo: 'elsewhere' })).rows).toEqual([]);
  });

  test("the action that generates a failed attempt's test.xml is no proof that the test passed", async () => {
    const { run } = inRepo('generated');
    await run({
      '//:g': [
        { status: 'FAILED', inputs: ['good', 'xml of exit code 1'] },
        { status: 'PASSED', attempt: 2, summary: 'FLAKY' },
      ],
    });
    const broken = await run({ '//:g': { status: 'FAILED', inputs: ['broken', 'xml of exit code 1'] } });
    await record();
    expect((await judge(broken, '//:g')).kind).toBe('flaky');
  });

  test('a failure is judged new, flaky or failing on the default branch, case by case', async () => {
    const { run } = inRepo('verdicts');
    const trunk = { branch: 'origin/trunk', metadata: { ROLE: 'CI', DEFAULT_BRANCH: 'trunk' } };
    const old = failed({ a: 'old', b: true });
    const main = await run(
      {
        '//:new': 'PASSED',
        '//:old': old,
        '//:more': old,
        '//:other': old,
        '//:reverted': 'FAILED',
        '//:flaky': RETRIED,
        '//:worse': RETRIED,
      },
      trunk,
    );
    await run({ '//:reverted': 'PASSED' }, { ...trunk, flags: ['--test_filter=b'] });
    await record();
    const revert = await run({ '//:reverted': { status: 'PASSED', cached: true } }, trunk);
    await run({ '//:old': 'PASSED' }, { ...trunk, flags: ['--test_filter=b'] });
    await run({ '//:new': 'FAILED' }, { branch: 'trunk', metadata: { DEFAULT_BRANCH: 'mine' } });
    await run({ '//:first': 'FAILED' }, CI);
    await record();
    const tests = {
      '//:new': 'FAILED',
      '//:old': old,
      '//:more': failed({ a: 'old', b: 'new' }),
      '//:other': failed({ a: true, b: 'new' }),
      '//:reverted': 'FAILED',
      '//:flaky': failed({ a: true, b: 'reset' }),
      '//:worse': failed({ a: 'new', b: true }),
      '//:first': 'FAILED',
      '//:outage': 'REMOTE_FAILURE',
    };
    const build = await run(tests, { branch: 'feature' });
    expect(await Promise.all(Object.keys(tests).map((label) => judge(build, label)))).toMatchObject([
      { kind: 'new', baseline: { build: main.id, branch: 'trunk' } },
      { kind: 'failing', baseline: { build: main.id }, newCases: [] },
      { kind: 'failing', newCases: [{ name: 'b' }] },
      { kind: 'new', newCases: [{ name: 'b' }] },
      { kind: 'new', baseline: { build: revert.id, cached: true } },
      { kind: 'flaky', flakes: 1, latestFlake: { build: main.id } },
      { kind: 'new', newCases: [{ name: 'a' }] },
      { kind: 'unknown' },
      { kind: 'infrastructure' },
    ]);
  });
});

test('a report that cannot be read says why, and bad parameters are named', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock, limit: { testReportSize: 1024 } });
  const neverUploaded = fileIn(blob('never uploaded'), 'test.xml').file.value;
  const attempts = [
    failed({ kept: 'why' }),
    { xml: '<testsuite><testcase name="before"/><oops' },
    { xml: junit({ big: 'x'.repeat(2000) }) },
    { file: 'file:///home/ana/test.xml' },
    { file: neverUploaded },
    {},
  ];
  const build = await testBuild(server, {
    '//:t': attempts.map((attempt, index) => ({ status: 'FAILED', shard: index + 1, ...attempt })),
    '//:cached': { status: 'PASSED', cached: true, file: neverUploaded },
  });
  const { rows, notes } = await build.read('/test-cases', { label: '//:t' });
  expect(rows).toMatchObject([{ name: 'kept' }, { name: 'before' }]);
  expect(notes.map(({ kind, message }) => `${kind}: ${message}`)).toEqual([
    expect.stringMatching(/^malformed.*ends inside <testsuite>/),
    expect.stringMatching(/^too-large.*--limit test-report-size=SIZE/),
    expect.stringMatching(/^not-uploaded.*Set --remote_cache/),
    expect.stringMatching(/^not-uploaded.*--remote_cache names this server/),
    expect.stringMatching(/^absent/),
  ]);
  expect((await build.read('/test-cases', { label: '//:cached' })).notes[0].message).toContain(
    'evicted, or never uploaded',
  );

  const cases = `/builds/${build.id}/test-cases`;
  for (const [path, params, status, text] of [
    [cases, { label: '//:none' }, 404, 'no test result for "//:none"'],
    [cases, { label: '//:t', status: 'red' }, 400, 'status'],
    [cases, { label: '//:t', attempt: 'last' }, 400, 'RUN.ATTEMPT'],
    ['/tests/history', {}, 400, 'label'],
    ['/tests/flaky', { since: 'ever' }, 400, 'since'],
    ['/tests/flaky', { after: '-1' }, 400, 'cursor'],
  ])
    expect(await apiRequest(server, path, params)).toMatchObject({ status, text: expect.stringContaining(text) });
});

test('cases outlive the cache', async () => {
  const clock = new ManualClock();
  const builds = `builds: {connection-string: "sqlite:///${join(tempDir(), 'builds.sqlite')}"}`;
  const start = () => {
    const config = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir: tempDir() });
    return testServer({ clock, config: config.replace('builds: {}', builds) });
  };
  const server = await start();
  const { id } = await testBuild(server, { '//:t': failed({ a: 'why' }) });
  await recordAll(server, clock);
  await server.drain();
  const { rows } = await api(await start(), `/builds/${id}/test-cases`, { label: '//:t' });
  expect(rows).toMatchObject([{ outcomes: [{ message: { summary: 'why' } }] }]);
});

test('a caller sees no case, history or flake from an instance that it may not read', async () => {
  const clock = new ManualClock();
  const server = await serverWithClosedInstance({ clock });
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  const get = async (actor, path) => JSON.parse((await request(`${server.httpUrl}/api${path}`, as(actor))).text);
  const secret = blob(RETRIED[0].xml).digest;
  await testBuild(
    server,
    { '//:t': RETRIED, '//:u': { status: 'PASSED', inputs: 'u' } },
    { instance: 'closed', ...as('robot') },
  );
  const tests = {
    '//:t': { status: 'FAILED', file: `bytestream://kiln/closed/blobs/${secret.hash}/${secret.size}` },
    '//:u': { status: 'FAILED', inputs: 'u' },
    '//:gone': { status: 'FAILED', file: `bytestream://kiln/closed/blobs/${blob('gone').digest.hash}/4` },
  };
  await testBuild(server, tests, { id: 'public', instance: 'open', ...as('other') });
  await recordAll(server, clock, (path) => get('robot', path));
  const paths = ['/builds/public/test-cases?label=//:t', '/tests/history?label=//:t', '/tests/flaky'];
  const count = (actor) => Promise.all(paths.map(async (path) => (await get(actor, path)).rows.length));
  expect(await count('robot')).toEqual([2, 2, 1]);
  expect(await count('other')).toEqual([0, 0, 0]);
  for (const label of ['//:t', '//:gone'])
    expect((await get('other', `/builds/public/test-cases?label=${label}`)).notes).toMatchObject([{ kind: 'hidden' }]);
  for (const label of ['//:t', '//:u'])
    expect((await get('other', `/builds/public/test-verdicts?label=${label}`)).verdicts).toMatchObject([
      { kind: 'unknown', flakes: 0 },
    ]);
});
