import { type BuildRow, type BuildsTransaction, type RunRow, SQL_BATCH_LIMITS } from '../../builds/tables.ts';
import type { CancellationObserver } from '../../execution/scheduler/operations-service.ts';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { findRun, type RunsDeps } from './deps.ts';
import type { RunCancellation } from './views.ts';

/** The mnemonic of the operation that represents a CI run in the queue. */
export const RUN_MNEMONIC = 'Run';

/**
 * Records that the unfinished runs among `ids` are to be cancelled, and why. The first reason stays. `reconcileRun`
 * then cancels their jobs, on any server and also after a restart.
 */
export async function recordCancellation(
  { query }: BuildsTransaction,
  ids: readonly string[],
  cancellation: RunCancellation,
): Promise<void> {
  for (const batch of splitIntoBatches(ids, SQL_BATCH_LIMITS)) {
    await query
      .updateTable('kiln_runs')
      .set({ cancellation: JSON.stringify(cancellation) })
      .where('build', 'in', batch)
      .where('ended', '=', 0)
      .where('cancellation', 'is', null)
      .execute();
  }
}

/** Returns why a run was cancelled, if that is known. A run that finished before it could be cancelled has no reason. */
export function readCancellation(
  { cancellation }: Pick<RunRow, 'cancellation'>,
  { outcome }: Pick<BuildRow, 'outcome'>,
): RunCancellation | undefined {
  return cancellation && outcome === 'cancelled' ? JSON.parse(cancellation) : undefined;
}

/** Returns the observer that records who cancels a run through its operation, as Ctrl-C in `kiln remote` does. */
export function createCancellationObserver(deps: RunsDeps): CancellationObserver {
  return async (operation, caller) => {
    const isUnfinishedRun = operation.action_mnemonic === RUN_MNEMONIC && !operation.response;
    const run = isUnfinishedRun && (await findRun(deps, operation.invocation_id));
    // Any action may name a run as its invocation, so the operation must also be for the run's own action.
    if (!run || run.instance !== operation.instance || run.action !== operation.action_digest) return;
    await deps.builds.deps.db.transaction((tx) => recordCancellation(tx, [run.build], { reason: 'requested', caller }));
  };
}
