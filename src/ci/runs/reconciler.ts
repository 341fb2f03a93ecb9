import { sql } from 'kysely';
import { setLastSeen } from '../../builds/events/stream-state.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { errorMessage } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { RECONCILED_COLUMNS, reconcileRun } from './completion.ts';
import { type RunsDeps, servesInstance } from './deps.ts';

const SWEEP_INTERVAL_MS = 5 * SECOND;
const RUNS_PER_PAGE = 200;

/**
 * Reconciles all unfinished CI runs periodically, until disposed. It also updates the last-seen time of those still in
 * progress, so that a silent run is not shown as disconnected.
 */
export function startRunReconciler(deps: RunsDeps): AsyncDisposable {
  const buildsDeps = deps.builds.deps;
  const { db, clock, telemetry, stopping } = buildsDeps;
  const onError = (error: unknown): void => {
    if (!stopping.aborted) telemetry.log.error(`cannot update the state of runs: ${errorMessage(error)}`);
  };
  const unfinished = db.query
    .selectFrom('kiln_runs')
    .select(RECONCILED_COLUMNS)
    .where('ended', '=', 0)
    .orderBy('created_at')
    .orderBy('build')
    .limit(RUNS_PER_PAGE);

  const sweep = async (): Promise<void> => {
    // One run that cannot be reconciled must not hold up those after it. Only the first error of a sweep is logged.
    let failure: unknown;
    let page = await unfinished.execute();
    for (let last = page.at(-1); last && !stopping.aborted; last = page.at(-1)) {
      const alive: string[] = [];
      for (const run of page.filter(({ instance }) => servesInstance(deps, instance))) {
        try {
          if (!(await reconcileRun(deps, run))) alive.push(run.build);
        } catch (error) {
          failure ??= error;
        }
      }
      await setLastSeen(buildsDeps, alive, clock.now());
      if (page.length < RUNS_PER_PAGE) break;
      page = await unfinished.where(sql<boolean>`(created_at, build) > (${last.created_at}, ${last.build})`).execute();
    }
    if (failure) throw failure;
  };
  return runPeriodically(sweep, { clock, intervalMs: SWEEP_INTERVAL_MS, onError });
}
