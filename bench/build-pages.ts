// Times every API route that the pages about builds load, on a server that keeps many builds. It uses SQLite, or the
// empty PostgreSQL database whose URL is its argument.
import { hash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { sql } from 'kysely';
import { formatDefaultConfig } from '../dist/app/config/default-config.js';
import type { BuildsDb } from '../dist/builds/tables.js';
import type { Trends } from '../dist/builds/trends/views.js';
import { openDatabase } from '../dist/lib/db/location.js';
import { DAY, MINUTE } from '../dist/lib/units.js';
import { fillBuilds } from './fill-builds.ts';
import { formatNumber, markIfMissed, printHeader, printRow, printVerdict } from './report.ts';
import { FAILED_TEST, FLAKY_TEST, getTestLabel, sendSampleBuild } from './sample-build.ts';
import { createScratchDirectory, type KilnProcess, startKiln } from './server.ts';
import { median } from './statistics.ts';
import { checkAnswer } from './target.ts';
import { RARE_WORD, REPOS } from './team-builds.ts';

const {
  values: flags,
  positionals: [postgresUrl],
} = parseArgs({
  allowPositionals: true,
  options: {
    builds: { type: 'string', default: '100000' },
    rounds: { type: 'string', default: '5' },
    only: { type: 'string', default: '' },
    'data-dir': { type: 'string' },
  },
});

const MAX_MS = 300;
const MIN_BUILDS = 2000;
const BACKGROUND_TIMEOUT = 5 * MINUTE;
const SAMPLE = 'sample';

/** The fields of answers that the checks read. */
type Answer = Partial<Trends> & { rows?: unknown[]; next?: string; causes?: unknown[] };

interface Page {
  readonly name: string;
  readonly path: string;
  readonly params?: Record<string, string>;
  /** Returns whether the answer has what the page should show. An error or an empty page would be quick. */
  readonly check?: (answer: Answer) => unknown;
}

const buildCount = Number(flags.builds);
if (!(buildCount >= MIN_BUILDS)) throw new Error(`--builds must be at least ${MIN_BUILDS}, or some lists are empty`);
const dataDir = flags['data-dir'] ?? createScratchDirectory();

function startServer(): Promise<KilnProcess> {
  if (!postgresUrl) return startKiln(['--slots', '0'], { dataDir });
  const config = join(createScratchDirectory(), 'kiln.yaml');
  const defaults = formatDefaultConfig({ dataDir, port: 0, httpPort: 0, slots: 0, runnerSlots: 0 });
  writeFileSync(config, defaults.replace('builds: {}', `builds: {connection-string: ${JSON.stringify(postgresUrl)}}`));
  return startKiln([], { dataDir, config });
}

/** Fills the database, unless an earlier run with the same `--data-dir` has. */
async function prepareDatabase(): Promise<void> {
  const server = await startServer();
  const timeouts = { poolTimeoutMs: MINUTE, connectTimeoutMs: MINUTE, lockTimeoutMs: MINUTE };
  const location = postgresUrl
    ? { postgres: { url: postgresUrl, poolSize: 1, maxConnections: 2, ...timeouts } }
    : { sqlite: join(dataDir, 'builds.sqlite'), pageCacheBytes: 256 * 2 ** 20 };
  await using database = await openDatabase(location, console);
  const db = database as unknown as BuildsDb;
  const builds = db.query.selectFrom('kiln_builds').select('id').limit(1);
  if (await builds.executeTakeFirst()) {
    await server.stop();
    return;
  }
  for (const id of ['baseline', SAMPLE]) await sendSampleBuild(server, id);
  const unfinished = builds.where(sql<boolean>`summarized_at < active_at or unsettled = 1 or unexplained = 1`);
  for (const deadline = Date.now() + BACKGROUND_TIMEOUT; await unfinished.executeTakeFirst(); await setTimeout(200)) {
    checkAnswer(Date.now() < deadline, 'the sample builds were never summarized');
  }
  await server.stop();
  const startedAt = performance.now();
  await fillBuilds(db, SAMPLE, buildCount);
  // PostgreSQL does this by itself soon after so many inserts.
  if (postgresUrl) await sql`vacuum analyze`.execute(db.query);
  console.log(
    `Stored ${formatNumber(buildCount)} builds in ${formatNumber((performance.now() - startedAt) / 1000)} s.\n`,
  );
}

function listPages(): Page[] {
  const daysAgo = (days: number): number => Date.now() - days * DAY;
  const hasRows = ({ rows }: Answer): unknown => rows?.length;
  const list = (name: string, params: Page['params']): Page => ({
    name: `List: ${name}`,
    path: '/builds',
    params,
    check: hasRows,
  });
  const tab = (name: string, path: string, params?: Page['params'], check?: Page['check']): Page => ({
    name: `Build: ${name}`,
    path: `/builds/${SAMPLE}${path}`,
    params,
    check,
  });
  const trends = (name: string, params: Page['params']): Page => ({
    name: `Trends: ${name}`,
    path: '/trends',
    params: { zone: 'America/New_York', ...params },
    check: ({ total, groups }) => total?.builds && (!params?.split || groups?.length),
  });
  const history = (name: string, params?: Page['params']): Page => ({
    name: `History: ${name}`,
    path: '/tests/history',
    params: { label: getTestLabel(FLAKY_TEST), repo: REPOS[0] as string, ...params },
    check: hasRows,
  });
  const terms = [
    'branch:main',
    'branch:change-200',
    'user:dev7',
    `repo:${REPOS[4]}`,
    'role:ci',
    'command:query',
    'host:runner-7',
  ];
  const range = { from: new Date(daysAgo(21)).toISOString(), to: new Date(daysAgo(20)).toISOString() };
  const failedTest = { label: getTestLabel(FAILED_TEST) };
  return [
    list('no filter', {}),
    ...terms.map((search) => list(search, { search })),
    list('commit: of an old build', { search: `commit:${hash('sha1', 'commit 0').slice(0, 10)}` }),
    list('a rare word', { search: RARE_WORD }),
    ...['queued', 'running', 'succeeded', 'failed', 'cancelled', 'disconnected', 'ended'].map((state) =>
      list(state, { state }),
    ),
    list('a date range', range),
    list("a trend's point", { ...range, search: 'role:ci kind:build', state: 'failed' }),
    list('a deep page', { after: `${daysAgo(25)}:` }),
    tab('overview', ''),
    tab('log', '/log/lines', { at: 'end' }),
    tab('log search', '/log/lines', { search: 'p1234/', at: 'match' }),
    tab('targets', '/targets', {}, hasRows),
    tab('one target', '/target', failedTest),
    tab('test cases', '/test-cases', failedTest, hasRows),
    tab("a failure's verdict", '/test-verdicts', failedTest),
    tab('cache misses', '/explain', {}, ({ causes }) => causes?.length),
    tab('cache requests', '/requests', {}, hasRows),
    tab('timing', '/timing'),
    tab('timeline', '/timeline'),
    trends('30 days', {}),
    ...['repo', 'branch', 'user', 'role', 'command'].map((split) => trends(`by ${split}`, { split })),
    trends('filtered, by user', { repo: REPOS[0] as string, branch: 'main', split: 'user' }),
    trends('365 days', { days: '365' }),
    ...['7d', '30d'].map((since) => ({
      name: `Flaky tests: ${since}`,
      path: '/tests/flaky',
      params: { since },
      check: hasRows,
    })),
    history('a target'),
    history('a target on main', { branch: 'main' }),
    history('a case', { suite: 'Suite', name: 'Case0' }),
    ...['1d', '7d', '30d'].map((since) => ({
      name: `Causes: ${since}`,
      path: '/causes',
      params: { since, limit: '50' },
      check: ({ causes }: Answer) => causes?.length,
    })),
    { name: 'Cluster', path: '/cluster' },
  ];
}

/** A search of the list may stop at its time budget with no rows yet. The time then includes the further requests. */
async function timePage(
  { httpUrl }: KilnProcess,
  { name, path, params, check }: Page,
): Promise<{ ms: number; bytes: number }> {
  const startedAt = performance.now();
  for (let query = params; ; ) {
    const response = await fetch(`${httpUrl}/api${path}?${new URLSearchParams(query)}`);
    const text = await response.text();
    const ms = performance.now() - startedAt;
    checkAnswer(response.ok, `${name} failed: ${text}`);
    const answer: Answer = JSON.parse(text);
    if (answer.rows?.length === 0 && answer.next) query = { ...params, after: answer.next };
    else {
      checkAnswer(!check || Boolean(check(answer)), `${name} is empty: ${text.slice(0, 500)}`);
      return { ms, bytes: text.length };
    }
  }
}

await prepareDatabase();
const server = await startServer();
// Each of these starts a thread, which otherwise the first page to need it would be blamed for.
const analysisStart = await timePage(server, { name: 'Causes', path: '/causes', params: { since: '1s' } });
const pagingStart = await timePage(server, { name: 'Requests', path: '/builds/baseline/requests' });
const slowPages: string[] = [];
printHeader('Page', 'First, ms', 'Median, ms', 'Slowest, ms', 'KiB');
for (const page of listPages().filter(({ name }) => new RegExp(flags.only).test(name))) {
  const first = await timePage(server, page);
  const times: number[] = [];
  while (times.length < Number(flags.rounds)) times.push((await timePage(server, page)).ms);
  const cells = [first.ms, median(times), Math.max(...times)].map((ms) => markIfMissed(formatNumber(ms), ms < MAX_MS));
  if (Math.max(first.ms, ...times) >= MAX_MS) slowPages.push(page.name);
  printRow(page.name, ...cells, formatNumber(first.bytes / 1024));
}
console.log(
  `\nThe requests that started threads took ${[analysisStart, pagingStart].map(({ ms }) => formatNumber(ms)).join(' and ')} ms.`,
);
printVerdict(
  slowPages.length === 0,
  `every page takes under ${MAX_MS} ms${slowPages.map((name) => `; not ${name}`).join('')}`,
);
await server.stop();
process.exit();
