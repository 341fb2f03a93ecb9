import { type SelectQueryBuilder, sql } from 'kysely';
import { invalidArgument } from '../../lib/errors.ts';
import { askIfBuildVisible } from '../build-queries.ts';
import type { BuildsDb, BuildTables } from '../tables.ts';
import type { TestReader } from './deps.ts';
import { isFailedResult } from './outcome.ts';
import type { TestResultRow } from './tables.ts';
import type { RecentTestRuns, TestResultDetail, TestResultView, TestSeries } from './views.ts';

/* The reads that a test's history, its verdicts and the list of flaky tests share. */

/** Returns whether the caller may see every instance of a row. */
export type Visibility = (row: { readonly instances: string }) => Promise<boolean>;

export type ResultsQuery = SelectQueryBuilder<BuildTables, 'kiln_test_results', object>;

const MAX_RECENT_RESULTS = 200;
const MAX_PENDING_BUILDS = 500;
/** A build whose recording has failed this often is not expected any more. */
const MAX_PENDING_ATTEMPTS = 3;

export function createVisibility({ canSee }: Pick<TestReader, 'canSee'>): Visibility {
  const answers = new Map<string, Promise<boolean>>();
  return ({ instances }) => {
    if (!answers.has(instances)) answers.set(instances, askIfBuildVisible({ instances }, canSee));
    return answers.get(instances) as Promise<boolean>;
  };
}

export async function filterVisible<Row extends { instances: string }>(
  rows: readonly Row[],
  isVisible: Visibility,
): Promise<Row[]> {
  const visible: Row[] = [];
  for (const row of rows) if (await isVisible(row)) visible.push(row);
  return visible;
}

/** Selects the results of a series, newest first. */
export function selectSeries(db: BuildsDb, series: string): ResultsQuery {
  return db.query.selectFrom('kiln_test_results').where('series', '=', series).orderBy('at', 'desc');
}

export function toResultView(row: TestResultRow): TestResultView {
  const { build, at, branch, status, flake, cost_ms: costMs, proof_build, proof_action } = row;
  const proof = flake === 'same-inputs' ? { passedIn: proof_build, action: proof_action } : {};
  return {
    ...(JSON.parse(row.detail) as TestResultDetail),
    build,
    at,
    branch,
    status,
    isCi: row.is_ci === 1,
    cached: row.cached === 1,
    flake: flake === '' ? undefined : { kind: flake, costMs, ...proof },
  };
}

export function toTestSeries({ label, repo, configuration: key, detail }: TestResultRow): TestSeries {
  return { label, repo, configuration: { key, name: (JSON.parse(detail) as TestResultDetail).configuration } };
}

/** Counts the latest runs of a series, and lists their branches. */
export async function readRecentRuns(
  db: BuildsDb,
  series: string,
  isVisible: Visibility,
): Promise<{ recent: RecentTestRuns; branches: string[] }> {
  const latest = selectSeries(db, series).select(['status', 'flake', 'cached', 'branch', 'instances']);
  const groups = await db.query
    .selectFrom(latest.limit(MAX_RECENT_RESULTS).as('latest'))
    .select(['status', 'flake', 'cached', 'branch', 'instances', sql<number>`count(*)`.as('count')])
    .groupBy(['status', 'flake', 'cached', 'branch', 'instances'])
    .execute();
  const visible = await filterVisible(groups, isVisible);
  const recent = { runs: 0, failed: 0, flakes: 0 };
  for (const group of visible.filter(({ cached }) => !cached)) {
    recent.runs += group.count;
    if (group.flake !== '') recent.flakes += group.count;
    else if (isFailedResult(group)) recent.failed += group.count;
  }
  return { recent, branches: [...new Set(visible.map(({ branch }) => branch))].filter(Boolean).sort() };
}

/** Counts the finished builds that are waiting to be summarized. */
export async function countPendingBuilds(db: BuildsDb, isVisible: Visibility): Promise<number> {
  const rows = await db.query
    .selectFrom('kiln_builds')
    .select('instances')
    .where(sql<boolean>`summarized_at < active_at and listed = 1`)
    .where(sql<boolean>`outcome is not null and attempts < ${MAX_PENDING_ATTEMPTS}`)
    .orderBy('due_at')
    .orderBy('active_at')
    .limit(MAX_PENDING_BUILDS)
    .execute();
  return (await filterVisible(rows, isVisible)).length;
}

export function parseOffsetCursor(after: string): number {
  if (/^\d{0,9}$/.test(after)) return Number(after);
  throw invalidArgument('after', 'the cursor is not valid; pass the "next" value of the previous page');
}
