import { sql } from 'kysely';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { parsePageCursor } from '../build-queries.ts';
import { readItem } from '../items.ts';
import { normalizeRepo } from '../list/repo-name.ts';
import type { BuildsDb } from '../tables.ts';
import { findListedCase, getCaseStatus } from './case-list.ts';
import { getLabelPrefix, getSeriesKey } from './configurations.ts';
import { normalizeBranch } from './default-branch.ts';
import {
  countPendingBuilds,
  filterVisible,
  type ResultsQuery,
  readRecentRuns,
  selectSeries,
  toResultView,
  toTestSeries,
  type Visibility,
} from './results.ts';
import { IS_FLAKE, type TestResultRow } from './tables.ts';
import type { TestCaseName, TestHistory, TestHistoryQuery, TestHistoryRow } from './views.ts';

const PAGE_SIZE = 30;
/** A page of a case's history is shorter if its target has very many cases, since each row's are decompressed. */
const MAX_CASES_SEARCHED = 400_000;
const MAX_CHOICES = 50;
/** A series is offered if the caller may see one of its latest results. */
const MAX_ROWS_PER_CHOICE = 20;

/** Lists the results of a target, or of one of its cases, newest first. */
export async function getTestHistory(
  db: BuildsDb,
  query: TestHistoryQuery,
  isVisible: Visibility,
): Promise<TestHistory> {
  const { label, configuration, only, suite, name } = query;
  if (label === '') throw invalidArgument('label', "a test's label is required, as in //pkg:name");
  if (only !== '' && only !== 'flakes') throw invalidArgument('only', `${quote(only)} is not "flakes"`);
  const repo = normalizeRepo(query.repo);
  const { latestRows, hasMoreChoices } = await listSeries(db, label, isVisible);
  const chosen = configuration
    ? await findLatestRow(db, getSeriesKey(label, repo, configuration), isVisible)
    : latestRows.find((row) => repo === '' || row.repo === repo);
  const common = {
    choices: latestRows.map(toTestSeries),
    hasMoreChoices,
    pendingBuilds: await countPendingBuilds(db, isVisible),
  };
  if (!chosen) return { ...common, rows: [], branches: [], recent: { runs: 0, failed: 0, flakes: 0 } };

  const found = await readPage(db, chosen.series, query);
  const rows: TestHistoryRow[] = [];
  let last: TestResultRow | undefined;
  let casesSearched = 0;
  for (const row of found.slice(0, PAGE_SIZE)) {
    if (casesSearched >= MAX_CASES_SEARCHED) break;
    last = row;
    if (!(await isVisible(row))) continue;
    const result = toResultView(row);
    if (name !== '') casesSearched += Object.values(result.cases ?? {}).reduce((sum, count) => sum + count, 0);
    rows.push({ ...result, case: name === '' ? undefined : await readCaseResult(db, row, { suite, name }) });
  }
  return {
    ...common,
    ...(await readRecentRuns(db, chosen.series, isVisible)),
    series: toTestSeries(chosen),
    rows,
    next: last && last !== found.at(-1) ? `${last.at}:${last.build}` : undefined,
  };
}

/** Returns one row more than a page if there is another page. */
async function readPage(
  db: BuildsDb,
  series: string,
  { branch, only, after }: TestHistoryQuery,
): Promise<TestResultRow[]> {
  let query = selectSeries(db, series).orderBy('build', 'desc');
  if (only === 'flakes') query = query.where(IS_FLAKE);
  if (after) {
    const [at, build] = parsePageCursor(after);
    query = query.where(sql<boolean>`at <= ${at} and (at < ${at} or build < ${build})`);
  }
  const read = (part: ResultsQuery): Promise<TestResultRow[]> =>
    part
      .selectAll()
      .limit(PAGE_SIZE + 1)
      .execute();
  if (branch === '') return read(query);
  // The index of branches has CI's results apart from developers'.
  const onBranch = query.where('branch', '=', normalizeBranch(branch));
  const rows = [...(await read(onBranch.where('is_ci', '=', 0))), ...(await read(onBranch.where('is_ci', '=', 1)))];
  return rows.sort((a, b) => b.at - a.at || (a.build < b.build ? 1 : -1)).slice(0, PAGE_SIZE + 1);
}

/** Steps through the index from each series of the label to the next, and returns the latest row of each. */
async function listSeries(db: BuildsDb, label: string, isVisible: Visibility) {
  const prefix = getLabelPrefix(label);
  const latestRows: TestResultRow[] = [];
  const findNext = async (previous: string): Promise<string | undefined> => {
    const query = db.query.selectFrom('kiln_test_results').select('series').where('series', '>', previous);
    return (await query.where('series', '<', `${prefix}~`).orderBy('series').limit(1).executeTakeFirst())?.series;
  };
  let series = await findNext(prefix);
  for (let count = 0; series !== undefined && count < MAX_CHOICES; count++) {
    const row = await findLatestRow(db, series, isVisible);
    if (row) latestRows.push(row);
    series = await findNext(series);
  }
  return { latestRows: latestRows.sort((a, b) => b.at - a.at), hasMoreChoices: series !== undefined };
}

async function findLatestRow(db: BuildsDb, series: string, isVisible: Visibility): Promise<TestResultRow | undefined> {
  const rows = await selectSeries(db, series).selectAll().limit(MAX_ROWS_PER_CHOICE).execute();
  return (await filterVisible(rows, isVisible))[0];
}

async function readCaseResult(db: BuildsDb, row: TestResultRow, wanted: TestCaseName): Promise<TestHistoryRow['case']> {
  await yieldIfDue();
  const data = await readItem(db.query, { build: row.build, kind: 'test-cases', owner: row.label }, row.configuration);
  if (!data) return { status: 'unknown', durationMs: 0 };
  const [header, listed] = findListedCase(data, wanted);
  if (!listed)
    return { status: header.attempts.every((each) => each.isComplete) ? 'absent' : 'unknown', durationMs: 0 };
  const [, , outcomes] = listed;
  const [, , , summary, detail = ''] = outcomes.find(([, status]) => status === 'failed') ?? outcomes[0] ?? [];
  return {
    status: getCaseStatus(header, outcomes),
    durationMs: outcomes.reduce((longest, [, , ms]) => Math.max(longest, ms), 0),
    message: summary === undefined ? undefined : { summary, detail },
  };
}
