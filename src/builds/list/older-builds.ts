import { fromBinary } from '@bufbuild/protobuf';
import { tryOrError } from '../../lib/results.ts';
import * as bazel from '../../protocol/proto/bazel-events.ts';
import { BuildEventSchema } from '../../protocol/proto/build-events.ts';
import { computeFactColumns } from '../build-queries.ts';
import { hasCiVariables, parseClientVariables } from '../events/ci-variables.ts';
import { type BuildRow, type BuildsDb, UNSYNCED } from '../tables.ts';
import type { BuildFacts } from '../views.ts';

/** Bazel reports its command line in one of its first events. */
const MAX_SEQUENCE = 12;

/**
 * Finds out from its stored events whether a build ran on CI, if it was recorded before Kiln noted that among its facts.
 * Returns the build with its role corrected.
 */
export async function recoverCiRole(db: BuildsDb, build: BuildRow): Promise<BuildRow> {
  if (build.is_ci || (JSON.parse(build.facts) as BuildFacts).hasCiVariables !== undefined) return build;
  const events = db.query.selectFrom('kiln_build_events').select('data').where('build', '=', build.id);
  const first = await events
    .where('sequence', '<=', MAX_SEQUENCE)
    .limit(4 * MAX_SEQUENCE)
    .execute();
  if (!first.some(({ data }) => tryOrError(() => showsCiVariables(data)) === true)) return build;
  return db.transaction(async ({ query, lock }) => {
    const row = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', build.id)).executeTakeFirst();
    if (!row) return build;
    const columns = computeFactColumns(row, { ...JSON.parse(row.facts), hasCiVariables: true });
    await query.updateTable('kiln_builds').set(columns).where('id', '=', build.id).execute();
    return { ...build, ...columns };
  }, UNSYNCED);
}

function showsCiVariables(encoded: Uint8Array): boolean {
  const { event } = fromBinary(BuildEventSchema, encoded);
  if (event.case !== 'bazelEvent') return false;
  const { payload } = fromBinary(bazel.BuildEventSchema, event.value.value);
  return payload.case === 'unstructuredCommandLine' && hasCiVariables(parseClientVariables(payload.value.args));
}
