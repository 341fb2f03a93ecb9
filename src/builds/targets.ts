import { type RawBuilder, sql } from 'kysely';
import { splitIntoBatches } from '../lib/async/batches.ts';
import { columnContains, parsePageCursor } from './build-queries.ts';
import type { BuildsDeps } from './deps.ts';
import { parseJsonItem, readJsonItems, selectItems } from './items.ts';
import { parseSearchTerm } from './search-terms.ts';
import { type BuildsTransaction, SQL_BATCH_LIMITS, type TargetRow, toStorableText } from './tables.ts';
import type { BuildDetail, FileRef, ResultPage, TargetDetail, TargetStatus, TargetView, TestRun } from './views.ts';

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
const NUMERIC_COLUMNS = ['is_test', 'cached', 'started_at', 'duration_ms'] as const;
const PAGE_SIZE = 100;
const MAX_ARTIFACTS = 1000;
const MAX_TEST_RUNS = 200;

/** One node of the graph of named file sets in which Bazel reports outputs. It is stored as JSON. */
export interface FileSet {
  readonly files: FileRef[];
  /** The ids of the nested sets. */
  readonly sets: string[];
  /** True if `files` or `sets` was truncated. */
  readonly isCut: boolean;
}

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
  readonly onlyTests: boolean;
  /** The previous page's `next` cursor, or empty for the first page. */
  readonly after: string;
}

export async function listTargets(
  { db }: BuildsDeps,
  build: string,
  { search, onlyTests, after }: TargetQuery,
): Promise<ResultPage<TargetView>> {
  let query = db.query.selectFrom('kiln_build_targets').selectAll().where('build', '=', build);
  const { text, isQuoted } = parseSearchTerm(search);
  if (text) {
    const label = toStorableText(text);
    const exact = query.where(sql<boolean>`(label = ${label} or lower(label) = ${label.toLowerCase()})`);
    query = isQuoted || (await exact.limit(1).executeTakeFirst()) ? exact : query.where(columnContains('label', text));
  }
  if (onlyTests) query = query.where('is_test', '=', 1);
  if (after) {
    const [status, label] = parsePageCursor(after);
    query = query.where(sql<boolean>`(status, label) > (${status}, ${label})`);
  }
  const rows = await query
    .orderBy('status')
    .orderBy('label')
    .limit(PAGE_SIZE + 1)
    .execute();
  const last = rows.length > PAGE_SIZE ? rows[PAGE_SIZE - 1] : undefined;
  return {
    rows: rows.slice(0, PAGE_SIZE).map(({ label, kind, status, is_test, cached, duration_ms }) => ({
      label,
      kind,
      status: decodeStatus(status),
      durationMs: duration_ms,
      isTest: is_test === 1,
      cached: cached === 1,
    })),
    next: last && `${last.status}:${last.label}`,
  };
}

export async function countTargets({ db }: BuildsDeps, build: string): Promise<Pick<BuildDetail, 'targets' | 'tests'>> {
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
  return {
    targets: Object.fromEntries(rows.map(({ status, count }) => [decodeStatus(status), count])),
    tests: rows.reduce((sum, { tests }) => sum + tests, 0),
  };
}

/** Returns a target's test runs, and the artifacts in all of the file sets that its outputs reach. */
export async function getTargetDetail(
  { db: { query } }: BuildsDeps,
  build: string,
  label: string,
): Promise<TargetDetail> {
  const owner = toStorableText(label);
  // The last argument limits the rows read. One run more than the maximum shows whether the list is truncated.
  const runs = await readJsonItems<TestRun>(query, { build, kind: 'test-run', owner }, MAX_TEST_RUNS + 1);
  const artifacts = new Map<string, FileRef>();
  const seen = new Set<string>();
  // There is one `outputs` row for each time that Bazel reported the target as completed, such as once in each
  // configuration. These rows have no limit of their own, and borrow that of the test runs.
  const sets = await readJsonItems<FileSet>(query, { build, kind: 'outputs', owner }, MAX_TEST_RUNS);
  const isFull = (): boolean => artifacts.size > MAX_ARTIFACTS || seen.size > MAX_ARTIFACTS;
  // This is a breadth-first walk: the loop also visits the sets that it appends to `sets`.
  for (const { files, sets: nestedSets } of sets) {
    for (const file of files) artifacts.set(file.name, file);
    for (const name of nestedSets) {
      if (seen.has(name) || isFull()) continue;
      seen.add(name);
      const found = await selectItems(query, { build, kind: 'file-set' })
        .select('data')
        .where('name', '=', name)
        .execute();
      sets.push(...found.map(parseJsonItem<FileSet>));
    }
  }
  return {
    runs: runs.slice(0, MAX_TEST_RUNS),
    artifacts: [...artifacts.values()].slice(0, MAX_ARTIFACTS),
    isCut: runs.length > MAX_TEST_RUNS || isFull() || sets.some(({ isCut }) => isCut),
  };
}

export function decodeStatus(index: number): TargetStatus {
  return TARGET_STATUSES[index] ?? 'pending';
}
