// Fills a builds database with generated builds, with the rows that the server's background work would have stored.

import { DEFAULT_LIMITS } from '../dist/app/config/limits.js';
import { type BuildRow, type BuildsDb, type BuildTables, SQL_BATCH_LIMITS, UNSYNCED } from '../dist/builds/tables.js';
import type { BuildCausesRow } from '../dist/builds/team-causes/migration.js';
import { getSeriesKey } from '../dist/builds/tests/configurations.js';
import type { TestResultRow } from '../dist/builds/tests/tables.js';
import { computeBuildFigures } from '../dist/builds/trends/build-figures.js';
import { encodeCells, QUARTER_MS, type TrendCell } from '../dist/builds/trends/cells.js';
import { assignKey, createDayNames, type DayNames } from '../dist/builds/trends/day-names.js';
import { addBuildToCells } from '../dist/builds/trends/quarter.js';
import type { TrendEntryRow } from '../dist/builds/trends/tables.js';
import { splitIntoBatches } from '../dist/lib/async/batches.js';
import { DAY } from '../dist/lib/units.js';
import { generateBuilds, generateCosts, pickSkewed } from './team-builds.ts';

const BUILDS_PER_TRANSACTION = 5000;
const RESULTS_PER_TEST_BUILD = 5;
/** This many of the newest builds get the cases of their tests too, which fills the first pages of a case's history. */
const BUILDS_WITH_CASES = 2000;

type Rows = { [Table in keyof BuildTables]?: BuildTables[Table][] };

/** Sums builds in memory, as the server does one at a time in the database. */
class TrendSums {
  readonly #days = new Map<number, DayNames>();
  readonly #quarters = new Map<number, TrendCell[]>();

  add(build: BuildRow): TrendEntryRow {
    const day = Math.floor(build.created_at / DAY) * DAY;
    const at = Math.floor(build.created_at / QUARTER_MS) * QUARTER_MS;
    const names = this.#days.get(day) ?? createDayNames();
    const cells = this.#quarters.get(at) ?? [];
    this.#days.set(day, names);
    this.#quarters.set(at, cells);
    const figures = computeBuildFigures(build, { hasTimes: true, isExpired: false });
    const dayBefore = this.#days.get(day - DAY) ?? createDayNames();
    const key = assignKey(names, figures.names, { dayBefore, maxNames: DEFAULT_LIMITS.trendNames });
    const entry = JSON.stringify({ ...addBuildToCells(cells, key, figures), dayCreatedAt: day });
    return { build: build.id, has_times: 1, entry };
  }

  toRows(): Rows {
    return {
      kiln_trend_days: [...this.#days].map(([day, names]) => ({ day, created_at: day, names: JSON.stringify(names) })),
      kiln_trend_quarters: [...this.#quarters].map(([at, cells]) => ({ at, cells: encodeCells(cells) })),
    };
  }
}

/** Adds builds until there are `count`. Their test results are copies of those of the build `templateId`. */
export async function fillBuilds(db: BuildsDb, templateId: string, count: number): Promise<void> {
  const existing = await db.query.selectFrom('kiln_builds').selectAll().execute();
  const template = existing.find(({ id }) => id === templateId) as BuildRow;
  const allResults = db.query.selectFrom('kiln_test_results').selectAll();
  const results = await allResults.where('build', '=', templateId).orderBy('label').execute();
  const allItems = db.query.selectFrom('kiln_build_items').selectAll();
  const cases = await allItems.where('build', '=', templateId).where('kind', '=', 'test-cases').execute();
  const casesByLabel = new Map(cases.map((item) => [item.owner, item]));
  await db.transaction(async ({ query }) => {
    for (const table of ['kiln_trend_days', 'kiln_trend_quarters', 'kiln_trend_entries'] as const)
      await query.deleteFrom(table).execute();
  });

  const trends = new TrendSums();
  const added = count - existing.length;
  let remaining = added;
  for (const builds of splitIntoBatches(generateBuilds(template, added, Date.now()), {
    maxCount: BUILDS_PER_TRANSACTION,
  })) {
    const finished = builds.filter(({ summarized_at }) => summarized_at > 0);
    const tested = finished.filter(({ command_name }) => command_name === 'test');
    const copies = tested.flatMap((build) => copyResults(build, results));
    remaining -= builds.length;
    const recent = new Set(
      builds.slice(Math.max(0, builds.length + remaining - BUILDS_WITH_CASES)).map(({ id }) => id),
    );
    await insertRows(db, {
      kiln_builds: builds,
      kiln_build_causes: finished.filter(({ requests }) => requests > 0).map(createCausesRow),
      kiln_trend_entries: finished.map((build) => trends.add(build)),
      kiln_test_results: copies,
      kiln_build_items: copies.flatMap(({ build, label }) => {
        const item = recent.has(build) && casesByLabel.get(label);
        return item ? { ...item, build } : [];
      }),
    });
  }
  await insertRows(db, { kiln_trend_entries: existing.map((build) => trends.add(build)), ...trends.toRows() });
}

function copyResults(build: BuildRow, results: readonly TestResultRow[]): TestResultRow[] {
  const { id, created_at: at, branch, is_ci, source_repo: repo } = build;
  const picked = Array.from(
    { length: RESULTS_PER_TEST_BUILD },
    () => results[pickSkewed(results.length)] as TestResultRow,
  );
  return [...new Set(picked)].map((result) => {
    return {
      ...result,
      build: id,
      at,
      branch,
      is_ci,
      repo,
      series: getSeriesKey(result.label, repo, result.configuration),
    };
  });
}

function createCausesRow(build: BuildRow): BuildCausesRow {
  const { id, revision, created_at: at, instances, branch, author } = build;
  const { repo } = JSON.parse(build.facts);
  const costs = JSON.stringify(generateCosts(build));
  return { build: id, revision, at, instances, repo, branch, author, execution_log: 'read', is_cut: 0, costs };
}

function insertRows(db: BuildsDb, tables: Rows): Promise<void> {
  return db.transaction(async ({ query }) => {
    for (const [table, rows] of Object.entries(tables) as [keyof BuildTables, never[]][]) {
      for (const batch of splitIntoBatches(rows, SQL_BATCH_LIMITS))
        await query.insertInto(table).values(batch).execute();
    }
  }, UNSYNCED);
}
