import { type RawBuilder, sql } from 'kysely';
import { inBatches } from '../lib/async/batches.ts';
import type { Archive } from './archive.ts';
import { contains, parsePosition } from './catalog.ts';
import { itemsOn, jsonOf, readJson } from './items.ts';
import { ROWS_AT_ONCE, storable, type TargetRow, type Tx } from './tables.ts';
import type { BuildDetail, FileRef, Page, TargetDetail, TargetStatus, TargetView, TestRun } from './views.ts';

/** The order is part of the stored format. Of two things said of a target the earlier here wins, and is listed first. */
const TARGET_STATUSES: readonly TargetStatus[] = [
  'failed',
  'timeout',
  'flaky',
  'skipped',
  'passed',
  'built',
  'pending',
];
const NUMBERS = ['is_test', 'cached', 'started_at', 'duration_ms'] as const;
const PAGE_SIZE = 100;
const MAX_ARTIFACTS = 1000;
const MAX_RUNS = 200;

/** Bazel lists outputs as a graph of sets that targets share. */
export interface FileSet {
  readonly files: FileRef[];
  readonly sets: string[];
  readonly isCut: boolean;
}

type Change = Partial<Pick<TargetRow, 'kind' | (typeof NUMBERS)[number]>> & { status?: TargetStatus };

/** What events say of targets, merged by label: one that is built in several configurations is one row. */
export class TargetChanges {
  readonly #rows = new Map<string, Omit<TargetRow, 'build'>>();

  add(label: string, change: Change): void {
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
    for (const column of NUMBERS) row[column] = Math.max(row[column], change[column] ?? 0);
    this.#rows.set(label, row);
  }

  async save({ query }: Tx, build: string): Promise<void> {
    const pick = <T>(column: string, comparison: '<' | '>'): RawBuilder<T> => {
      const [fresh, known] = [sql.ref(`excluded.${column}`), sql.ref(`kiln_build_targets.${column}`)];
      return sql`case when ${fresh} ${sql.raw(comparison)} ${known} then ${fresh} else ${known} end`;
    };
    const merged = {
      ...Object.fromEntries(NUMBERS.map((column) => [column, pick<number>(column, '>')])),
      kind: pick<string>('kind', '>'),
      status: pick<number>('status', '<'),
    };
    for (const rows of inBatches(this.#rows.values(), ROWS_AT_ONCE)) {
      await query
        .insertInto('kiln_build_targets')
        .values(rows.map((row) => ({ build, ...row })))
        .onConflict((conflict) => conflict.columns(['build', 'label']).doUpdateSet(merged))
        .execute();
    }
  }
}

export interface TargetQuery {
  readonly search: string;
  readonly onlyTests: boolean;
  readonly after: string;
}

export async function listTargets(
  { db }: Archive,
  build: string,
  { search, onlyTests, after }: TargetQuery,
): Promise<Page<TargetView>> {
  let query = db.query.selectFrom('kiln_build_targets').selectAll().where('build', '=', build);
  if (search) query = query.where(contains('label', search));
  if (onlyTests) query = query.where('is_test', '=', 1);
  if (after) {
    const [status, label] = parsePosition(after);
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
      ...{ label, kind, status: statusAt(status), durationMs: duration_ms },
      ...{ isTest: is_test === 1, cached: cached === 1 },
    })),
    next: last && `${last.status}:${last.label}`,
  };
}

export async function countTargets({ db }: Archive, build: string): Promise<Pick<BuildDetail, 'targets' | 'tests'>> {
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
    targets: Object.fromEntries(rows.map(({ status, count }) => [statusAt(status), count])),
    tests: rows.reduce((sum, { tests }) => sum + tests, 0),
  };
}

export async function describeTarget({ db: { query } }: Archive, build: string, label: string): Promise<TargetDetail> {
  const owner = storable(label);
  const runs = await readJson<TestRun>(query, { build, kind: 'test-run', owner }, MAX_RUNS + 1);
  const [artifacts, seen] = [new Map<string, FileRef>(), new Set<string>()];
  const sets = await readJson<FileSet>(query, { build, kind: 'outputs', owner }, MAX_RUNS);
  const isFull = (): boolean => artifacts.size > MAX_ARTIFACTS || seen.size > MAX_ARTIFACTS;
  for (const { files, sets: below } of sets) {
    for (const file of files) artifacts.set(file.name, file);
    for (const name of below) {
      if (seen.has(name) || isFull()) continue;
      seen.add(name);
      const found = await itemsOn(query, { build, kind: 'file-set' }).select('data').where('name', '=', name).execute();
      sets.push(...found.map(jsonOf<FileSet>));
    }
  }
  return {
    runs: runs.slice(0, MAX_RUNS),
    artifacts: [...artifacts.values()].slice(0, MAX_ARTIFACTS),
    isCut: runs.length > MAX_RUNS || isFull() || sets.some(({ isCut }) => isCut),
  };
}

function statusAt(place: number): TargetStatus {
  return TARGET_STATUSES[place] ?? 'pending';
}
