import { sql } from 'kysely';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { parseDuration } from '../../lib/units.ts';
import { normalizeRepo } from '../list/repo-name.ts';
import { type BuildsDb, SQL_BATCH_LIMITS } from '../tables.ts';
import { getCaseKey } from './case-list.ts';
import type { TestDeps } from './deps.ts';
import {
  countPendingBuilds,
  filterVisible,
  parseOffsetCursor,
  readRecentRuns,
  selectSeries,
  toResultView,
  toTestSeries,
  type Visibility,
} from './results.ts';
import { IS_FLAKE, IS_TEAM_SERIES } from './tables.ts';
import type { FlakeKind, FlakyTest, FlakyTests, FlakyTestsQuery, TestCaseName, TestResultView } from './views.ts';

interface SeriesTotal extends Pick<FlakyTest, 'flakes'> {
  readonly series: string;
  /** The lists of instances, of those that the series has flakes in, that the caller may see. */
  readonly instances: Set<string>;
  costMs: number;
}

const DEFAULT_PERIOD = '7d';
const PAGE_SIZE = 25;
const MAX_GROUPS = 20_000;
const MAX_FLAKES_READ = 20;
const MAX_EVIDENCE = 5;
const MAX_CASES = 10;

/** Ranks the tests that flaked in a period by the time of their failed attempts. */
export async function listFlakyTests(
  { db, clock }: Pick<TestDeps, 'db' | 'clock'>,
  { since, repo, after }: FlakyTestsQuery,
  isVisible: Visibility,
): Promise<FlakyTests> {
  const periodMs = tryOrError(() => parseDuration(since || DEFAULT_PERIOD));
  if (periodMs instanceof Error || periodMs === 0)
    throw invalidArgument('since', `${quote(since)} is not a period such as 12h, 1d or 7d`);
  const offset = parseOffsetCursor(after);
  const from = Math.max(0, Math.floor(clock.now() - periodMs));
  // This reads only the index kiln_test_results_flakes.
  const groups = await db.query
    .selectFrom('kiln_test_results')
    .select(['series', 'repo', 'instances', 'flake'])
    .select([sql<number>`count(*)`.as('count'), sql<number>`cast(sum(cost_ms) as bigint)`.as('cost')])
    .where(IS_FLAKE)
    .where('at', '>=', from)
    .where(IS_TEAM_SERIES)
    .groupBy(['flake', 'series', 'repo', 'instances'])
    .orderBy('cost', 'desc')
    .limit(MAX_GROUPS)
    .execute();
  const visible = await filterVisible(groups, isVisible);
  const wantedRepo = normalizeRepo(repo);
  const selected = visible.filter((group) => wantedRepo === '' || group.repo === wantedRepo);
  const totals = new Map<string, SeriesTotal>();
  for (const { series, instances, flake, count, cost } of selected) {
    const flakes = { retry: 0, runs: 0, 'same-inputs': 0 };
    const total = totals.get(series) ?? { series, instances: new Set(), costMs: 0, flakes };
    total.instances.add(instances);
    total.costMs += cost;
    total.flakes[flake as FlakeKind] += count;
    totals.set(series, total);
  }
  const ranked = [...totals.values()].sort((a, b) => b.costMs - a.costMs || (a.series < b.series ? -1 : 1));
  const page = ranked.slice(offset, offset + PAGE_SIZE);
  const rows = await Promise.all(page.map((total) => describeFlakyTest(db, total, { from, isVisible })));
  return {
    from,
    tests: ranked.length,
    flakes: selected.reduce((sum, { count }) => sum + count, 0),
    costMs: selected.reduce((sum, { cost }) => sum + cost, 0),
    repos: [...new Set(visible.map((group) => group.repo))].filter(Boolean).sort(),
    isCut: groups.length === MAX_GROUPS,
    pendingBuilds: await countPendingBuilds(db, isVisible),
    rows: rows.filter((row) => row !== undefined),
    next: offset + PAGE_SIZE < ranked.length ? String(offset + PAGE_SIZE) : undefined,
  };
}

/** Returns the cases that a flake is known to have been in. */
export function listFlakedCases({ flake, flakyCases, failedCases }: TestResultView): TestCaseName[] {
  return flake?.kind === 'same-inputs' ? [...failedCases, ...flakyCases] : flakyCases;
}

/** Returns undefined if the test's flakes have expired since they were summed. */
async function describeFlakyTest(
  db: BuildsDb,
  { series, instances, costMs, flakes }: SeriesTotal,
  { from, isVisible }: { from: number; isVisible: Visibility },
): Promise<FlakyTest | undefined> {
  const rows = await selectSeries(db, series)
    .selectAll()
    .where(IS_FLAKE)
    .where('at', '>=', from)
    .where('instances', 'in', [...instances].slice(0, SQL_BATCH_LIMITS.maxCount))
    .limit(MAX_FLAKES_READ)
    .execute();
  if (!rows[0]) return undefined;
  const results = rows.map(toResultView);
  const cases = new Map<string, FlakyTest['cases'][number]>();
  for (const name of results.flatMap(listFlakedCases))
    cases.set(getCaseKey(name), { ...name, flakes: (cases.get(getCaseKey(name))?.flakes ?? 0) + 1 });
  return {
    ...toTestSeries(rows[0]),
    costMs,
    flakes,
    recent: (await readRecentRuns(db, series, isVisible)).recent,
    evidence: results.slice(0, MAX_EVIDENCE),
    cases: [...cases.values()].sort((a, b) => b.flakes - a.flakes).slice(0, MAX_CASES),
    casesFrom: results.length,
  };
}
