import { fromBinary } from '@bufbuild/protobuf';
import { tryOrError } from '../../lib/results.ts';
import * as bazel from '../../protocol/proto/bazel-events.ts';
import { BuildEventSchema } from '../../protocol/proto/build-events.ts';
import { computeFactColumns } from '../build-queries.ts';
import { hasCiVariables, parseClientVariables } from '../events/ci-variables.ts';
import { type BuildRow, type BuildsDb, UNSYNCED } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import { computeFilterColumns, type FilterColumns } from './filter-columns.ts';

/** Bazel reports its command line in one of its first events. */
const MAX_SEQUENCE = 12;

/**
 * Fills in what an earlier release did not record of a build: whether it ran on CI, and the columns that the list is
 * filtered by. A replica of that release leaves those empty even after the migration. Returns the completed build.
 */
export async function completeOlderBuild(db: BuildsDb, build: BuildRow): Promise<BuildRow> {
  const facts: BuildFacts = JSON.parse(build.facts);
  const ranOnCi = !build.is_ci && facts.hasCiVariables === undefined && (await hasCiEvent(db, build.id));
  const filters = Object.entries(computeFilterColumns(facts)) as [keyof FilterColumns, unknown][];
  if (!ranOnCi && filters.every(([column, value]) => build[column] === value)) return build;
  return db.transaction(async ({ query, lock }) => {
    const row = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', build.id)).executeTakeFirst();
    if (!row) return build;
    const columns = computeFactColumns(row, { ...JSON.parse(row.facts), ...(ranOnCi && { hasCiVariables: true }) });
    await query.updateTable('kiln_builds').set(columns).where('id', '=', build.id).execute();
    return { ...build, ...columns };
  }, UNSYNCED);
}

async function hasCiEvent(db: BuildsDb, build: string): Promise<boolean> {
  const events = db.query.selectFrom('kiln_build_events').select('data').where('build', '=', build);
  const first = await events
    .where('sequence', '<=', MAX_SEQUENCE)
    .limit(4 * MAX_SEQUENCE)
    .execute();
  return first.some(({ data }) => tryOrError(() => showsCiVariables(data)) === true);
}

function showsCiVariables(encoded: Uint8Array): boolean {
  const { event } = fromBinary(BuildEventSchema, encoded);
  if (event.case !== 'bazelEvent') return false;
  const { payload } = fromBinary(bazel.BuildEventSchema, event.value.value);
  return payload.case === 'unstructuredCommandLine' && hasCiVariables(parseClientVariables(payload.value.args));
}
