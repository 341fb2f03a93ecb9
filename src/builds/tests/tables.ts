import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';
import type { FlakeKind, TestResultStatus } from './views.ts';

/**
 * The result of one test target in one configuration of one build. Its cases are one `test-cases` item, however many they
 * are. The row repeats some columns of `kiln_builds`, whose rows are too wide to join with.
 */
export interface TestResultRow {
  build: string;
  /** Identifies the label, the repository and the configuration. See `getSeriesKey` and `getScopePrefix`. */
  series: string;
  label: string;
  repo: string;
  /** The configuration's key. */
  configuration: string;
  /** The build's `created_at`. */
  at: number;
  branch: string;
  is_ci: 0 | 1;
  /** The instances of the build and of the reports that were read, as a JSON array. A reader must see them all. */
  instances: string;
  status: TestResultStatus;
  cached: 0 | 1;
  /** The time of all failed attempts. */
  failed_ms: number;
  /** This is empty unless a failure is proved to be a flake. */
  flake: FlakeKind | '';
  /** The time of the failed attempts that were flakes. */
  cost_ms: number;
  /** For `same-inputs`, the build that passed and the start of the action digest. */
  proof_build: string;
  proof_action: string;
  /** A `TestResultDetail`, as JSON. */
  detail: string;
  /** An estimate of the space that the row, its cases and its inputs take. It is part of the build's `event_bytes`. */
  bytes: number;
}

/** An action digest with which a test target passed, or failed. */
export interface TestInputRow {
  build: string;
  series: string;
  /** The start of the digest's hash. */
  action: string;
  passed: 0 | 1;
}

export interface TestTables {
  kiln_test_results: TestResultRow;
  kiln_test_inputs: TestInputRow;
}

/** SQLite uses a partial index only if the query has the index's condition as a literal. */
export const IS_FLAKE = sql<boolean>`flake <> ''`;

/** A cache scope's series start with this character. It sorts after all of the team's, in both databases. */
export const SCOPED_SERIES_PREFIX = '~';
export const IS_TEAM_SERIES = sql<boolean>`series < ${SCOPED_SERIES_PREFIX}`;

export const addTestTables: Migration = async (query, dialect) => {
  const create = createTableBuilder(query, dialect);
  await create('kiln_test_results', 'build series', {
    text: 'build series label repo configuration branch instances status flake proof_build proof_action detail',
    number: 'at is_ci cached failed_ms cost_ms bytes',
  });
  await create('kiln_test_inputs', 'build series action', { text: 'build series action', number: 'passed' });
  for (const index of [
    sql`create index kiln_test_results_series on kiln_test_results (series, at)`,
    sql`create index kiln_test_results_branch on kiln_test_results (series, branch, is_ci, at)`,
    sql`create index kiln_test_results_series_flakes on kiln_test_results (series, at) where flake <> ''`,
    sql`create index kiln_test_results_flakes on kiln_test_results (at, series, repo, instances, flake, cost_ms)
      where flake <> ''`,
    sql`create index kiln_test_inputs_action on kiln_test_inputs (action, passed)`,
  ]) {
    await index.execute(query);
  }
};
