import { sql } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { type BuildsDb, SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';
import type { TestInputRow } from './tables.ts';
import { SCOPED_SERIES_PREFIX } from './tables.ts';

/** A digest with which a result passed or failed, and the result's `instances`. */
export type ResultInput = TestInputRow & { readonly instances: string };

const MAX_PASSES_PER_FAILURE = 20;
const MAX_FAILURES_PER_BATCH = 5000;

/**
 * Marks each failure as a flake that has the same action digest as a pass. One side is among `inputs`, and the other is
 * stored. `inputs` must be stored first, so that of two builds that are recorded at once, one finds the other.
 * `scopePrefix` is that of the series of `inputs`. A pass in a cache scope proves nothing about a failure outside it.
 */
export async function markSameInputFlakes(
  db: BuildsDb,
  inputs: readonly ResultInput[],
  scopePrefix: string,
): Promise<void> {
  const isTeams = sql<boolean>`input.series < ${SCOPED_SERIES_PREFIX}`;
  const isOwn = scopePrefix
    ? sql<boolean>`substr(input.series, 1, ${sql.lit(scopePrefix.length)}) = ${scopePrefix}`
    : isTeams;
  const stored = db.query
    .selectFrom('kiln_test_inputs as input')
    .innerJoin('kiln_test_results as result', (join) =>
      join.onRef('result.build', '=', 'input.build').onRef('result.series', '=', 'input.series'),
    )
    .select(['input.build', 'input.series', 'input.action', 'input.passed', 'result.instances']);
  const pairs: [failure: ResultInput, pass: ResultInput][] = [];
  for (const failure of inputs.filter(({ passed }) => !passed)) {
    const passes = stored
      .where('input.action', '=', failure.action)
      .where('input.passed', '=', 1)
      .where(sql<boolean>`(${isTeams} or ${isOwn})`);
    for (const pass of await passes.limit(MAX_PASSES_PER_FAILURE).execute()) pairs.push([failure, pass]);
  }
  const passes = new Map(inputs.filter(({ passed }) => passed).map((input) => [input.action, input]));
  for (const actions of splitIntoBatches(passes.keys(), SQL_BATCH_LIMITS)) {
    const failures = stored
      .where('input.action', 'in', actions)
      .where('input.passed', '=', 0)
      .where('flake', '=', '')
      .where(isOwn);
    for (const failure of await failures.limit(MAX_FAILURES_PER_BATCH).execute())
      pairs.push([failure, passes.get(failure.action) as ResultInput]);
  }

  const proofs = new Map(pairs.filter(isProof).map((pair) => [`${pair[0].series}${pair[0].build}`, pair]));
  for (const batch of splitIntoBatches(proofs.values(), { maxCount: 50 })) {
    await db.transaction(async ({ query }) => {
      for (const [{ build, series, action }, pass] of batch) {
        await query
          .updateTable('kiln_test_results')
          .set({ flake: 'same-inputs', cost_ms: sql.ref('failed_ms'), proof_build: pass.build, proof_action: action })
          .where('build', '=', build)
          .where('series', '=', series)
          .where('flake', '=', '')
          .execute();
      }
    }, UNSYNCED);
  }
}

/** Whoever may see the failure must be allowed to see the pass, or the mark would tell of a build that is hidden. */
function isProof([failure, pass]: [ResultInput, ResultInput]): boolean {
  const instances: string[] = JSON.parse(failure.instances);
  return (
    failure.build !== pass.build && (JSON.parse(pass.instances) as string[]).every((each) => instances.includes(each))
  );
}
