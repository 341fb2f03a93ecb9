import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';
import type { ExecutionLogState } from '../explain/views.ts';

/**
 * What each cause cost one explained build. The row repeats the columns of `kiln_builds` that the filters need, because
 * the rows there are too wide to read a week of them.
 */
export interface BuildCausesRow {
  build: string;
  /** The build's `revision` that was explained. */
  revision: number;
  /** The build's `created_at`. */
  at: number;
  instances: string;
  repo: string;
  branch: string;
  author: string;
  execution_log: ExecutionLogState;
  /** This is 1 if the build had more causes than `costs` holds. */
  is_cut: 0 | 1;
  /** An array of `StoredCost`, as JSON. */
  costs: string;
}

export const addBuildCausesTable: Migration = async (query, dialect) => {
  await createTableBuilder(query, dialect)('kiln_build_causes', 'build', {
    text: 'build instances repo branch author execution_log costs',
    number: 'revision at is_cut',
  });
  await sql`create index kiln_build_causes_age on kiln_build_causes (at, build)`.execute(query);
};
