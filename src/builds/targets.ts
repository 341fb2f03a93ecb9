import { type RawBuilder, sql } from 'kysely';
import { splitIntoBatches } from '../lib/async/batches.ts';
import { listArtifacts } from './artifacts.ts';
import { columnContains, parsePageCursor } from './build-queries.ts';
import type { BuildsDeps } from './deps.ts';
import { getTargetFailure } from './failures/target-failure.ts';
import { readJsonItems } from './items.ts';
import { parseSearchTerm } from './search-terms.ts';
import { type BuildRow, type BuildsTransaction, SQL_BATCH_LIMITS, type TargetRow, toStorableText } from './tables.ts';
import type { BuildDetail, ResultPage, TargetDetail, TargetStatus, TargetView, TestRun } from './views.ts';

/**
 * The order is part of the stored format. If events give a target two statuses, it gets the one that is listed first
 * here. Targets are also listed in this order.
 */
const TARGET_STATUSES: readonly TargetStatus[] = [
  'failed',
  'timeout',
  'flaky',
  'skipped',
  'passed',
  'built',
  'pending',
];
const NUMERIC_COLUMNS = ['is_test', 'cached', 'started_at', 'duration_ms', 'failed_step'] as const;
const PAGE_SIZE = 100;
const MAX_TEST_RUNS = 200;

/** The step at which a target failed. A test that fails in one configuration, and does not build in another, gets `test`. */
export const FAILED_STEP = { build: 1, test: 2 };
const FAILED = TARGET_STATUSES.indexOf('failed');
/** Where the step was not recorded, a test that failed without any run is taken to have failed to build. */
const FAILED_TO_BUILD = sql<boolean>`(status = ${sql.lit(FAILED)} and (failed_step = ${sql.lit(FAILED_STEP.build)}
  or (failed_step = 0 and started_at = 0 and duration_ms = 0)))`;

type TargetChange = Partial<Pick<TargetRow, 'kind' | (typeof NUMERIC_COLUMNS)[number]>> & { status?: TargetStatus };

/** Collects updates to targets and merges them by label, so a target built in several configurations has one row. */
export class TargetChanges {
  readonly #rows = new Map<string, Omit<TargetRow, 'build'>>();

  add(label: string, change: TargetChange): void {
    if (label === '') return;
    const status = TARGET_STATUSES.indexOf(change.status ?? 'pending');
    const row = this.#rows.get(label) ?? {
      label,
      kind: '',
      status,
      is_test: 0,
      cached: 0,
      started_at: 0,
      duration_ms: 0,
      failed_step: 0,
    };
    row.kind ||= change.kind ?? '';
    row.status = Math.min(row.status, status);
    for (const column of NUMERIC_COLUMNS) row[column] = Math.max(row[column], change[column] ?? 0);
    this.#rows.set(label, row);
  }

  /** Merges the updates into the stored rows, keeping the lower status and the higher value of each other column. */
  async save({ query }: BuildsTransaction, build: string): Promise<void> {
    const pick = <T>(column: string, comparison: '<' | '>'): RawBuilder<T> => {
      const incoming = sql.ref(`excluded.${column}`);
      const stored = sql.ref(`kiln_build_targets.${column}`);
      return sql`case when ${incoming} ${sql.raw(comparison)} ${stored} then ${incoming} else ${stored} end`;
    };
    const merged = {
      ...Object.fromEntries(NUMERIC_COLUMNS.map((column) => [column, pick<number>(column, '>')])),
      kind: pick<string>('kind', '>'),
      status: pick<number>('status', '<'),
    };
    for (const rows of splitIntoBatches(this.#rows.values(), SQL_BATCH_LIMITS)) {
      await query
        .insertInto('kiln_build_targets')
        .values(rows.map((row) => ({ build, ...row })))
        .onConflict((conflict) => conflict.columns(['build', 'label']).doUpdateSet(merged))
        .execute();
    }
  }
}

export interface TargetQuery {
  /** Text that a target's label must contain. If it is quoted, or is a whole label, the label must equal it. */
  readonly search: string;
  /** `true` selects all tests, and `ran` leaves out those that failed to build. Any other value selects all targets. */
  readonly tests: string;
  /** The previous page's `next` cursor, or empty for the first page. */
  readonly after: string;
}

export async function listTargets(
  { db }: BuildsDeps,
  build: string,
  { search, tests, after }: TargetQuery,
): Promise<ResultPage<TargetView>> {
  let query = db.query.selectFrom('kiln_build_targets').selectAll().where('build', '=', build);
  const { text, isQuoted } = parseSearchTerm(search);
  if (text) {
    const label = toStorableText(text);
    const exact = query.where(sql<boolean>`(label = ${label} or lower(label) = ${label.toLowerCase()})`);
    query = isQuoted || (await exact.limit(1).executeTakeFirst()) ? exact : query.where(columnContains('label', text));
  }
  if (tests === 'true' || tests === 'ran') query = query.where('is_test', '=', 1);
  if (tests === 'ran') query = query.where(sql<boolean>`not ${FAILED_TO_BUILD}`);
  if (after) {
    const [status, label] = parsePageCursor(after);
    query = query.where(sql<boolean>`(status, label) > (${status}, ${label})`);
  }
  const rows = await query
    .select(sql<number>`case when ${FAILED_TO_BUILD} then 1 else 0 end`.as('unbuilt'))
    .orderBy('status')
    .orderBy('label')
    .limit(PAGE_SIZE + 1)
    .execute();
  const last = rows.length > PAGE_SIZE ? rows[PAGE_SIZE - 1] : undefined;
  return {
    rows: rows.slice(0, PAGE_SIZE).map(({ label, kind, status, is_test, cached, duration_ms, unbuilt }) => ({
      label,
      kind,
      status: decodeStatus(status),
      durationMs: duration_ms,
      isTest: is_test === 1,
      cached: cached === 1,
      failedToBuild: unbuilt === 1,
    })),
    next: last && `${last.status}:${last.label}`,
  };
}

export async function countTargets(
  { db }: BuildsDeps,
  build: string,
): Promise<Pick<BuildDetail, 'targets' | 'tests' | 'failedTests' | 'failedToBuild'>> {
  const rows = await db.query
    .selectFrom('kiln_build_targets')
    .select(({ fn }) => [
      'status',
      fn.countAll<number>().as('count'),
      sql<number>`cast(sum(is_test) as bigint)`.as('tests'),
    ])
    .where('build', '=', build)
    .groupBy('status')
    .execute();
  // This is a query of its own, so that the one above is answered from the index alone.
  const unbuilt = await db.query
    .selectFrom('kiln_build_targets')
    .select(({ fn }) => fn.countAll<number>().as('count'))
    .where('build', '=', build)
    .where(FAILED_TO_BUILD)
    .executeTakeFirstOrThrow();
  const failures = rows.filter(({ status }) => status === FAILED || decodeStatus(status) === 'timeout');
  return {
    targets: Object.fromEntries(rows.map(({ status, count }) => [decodeStatus(status), count])),
    tests: rows.reduce((sum, { tests }) => sum + tests, 0),
    failedTests: Math.max(0, failures.reduce((sum, { count }) => sum + count, 0) - unbuilt.count),
    failedToBuild: unbuilt.count,
  };
}

/** Returns a target's test runs, a page of its artifacts, and why it failed to build. `after` counts artifacts. */
export async function getTargetDetail(
  deps: BuildsDeps,
  build: BuildRow,
  { label, after }: { label: string; after: number },
): Promise<TargetDetail> {
  const { query } = deps.db;
  const key = { build: build.id, owner: toStorableText(label) };
  // The last argument limits the rows read. One run more than the maximum shows whether the list is truncated.
  const runs = await readJsonItems<TestRun>(query, { ...key, kind: 'test-run' }, MAX_TEST_RUNS + 1);
  const artifacts = await listArtifacts(deps, key, after);
  const row = query.selectFrom('kiln_build_targets').where('build', '=', build.id).where('label', '=', key.owner);
  const unbuilt = await row.select('label').where(FAILED_TO_BUILD).executeTakeFirst();
  const omitsRuns = runs.length > MAX_TEST_RUNS;
  return {
    ...artifacts,
    runs: runs.slice(0, MAX_TEST_RUNS),
    omitsRuns,
    isCut: omitsRuns || artifacts.omitsArtifacts || artifacts.next !== undefined,
    failure: unbuilt && (await getTargetFailure(deps, build, label)),
  };
}

export function decodeStatus(index: number): TargetStatus {
  return TARGET_STATUSES[index] ?? 'pending';
}
