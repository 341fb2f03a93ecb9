import { fromBinary } from '@bufbuild/protobuf';
import { toBuildView } from '../../builds/build-queries.ts';
import { redactText } from '../../builds/events/redact.ts';
import type { BuildRow, RunRow } from '../../builds/tables.ts';
import { RunSpecSchema } from '../../protocol/proto/runs.ts';
import { readCancellation } from './cancellations.ts';
import { findRunOperation } from './completion.ts';
import type { RunsDeps } from './deps.ts';
import { getRunState, parseProgress } from './progress.ts';
import { describePhases } from './run-phases.ts';
import type { RunView } from './views.ts';

/** Returns a CI run's state, phases and snapshots, for its page. */
export async function describeRun(deps: RunsDeps, run: RunRow, build: BuildRow): Promise<Omit<RunView, 'mayCancel'>> {
  const progress = parseProgress(run);
  const { isWarm, resumed, takesSnapshots } = progress;
  const state = getRunState(build);
  const view = toBuildView(build, deps.builds.deps.clock.now());
  const reason = state === 'queued' ? (await findRunOperation(deps, run))?.mismatch?.description : undefined;
  return {
    state,
    waitsFor: reason && redactText(reason),
    durationMs: view.durationMs,
    ...describePhases(fromBinary(RunSpecSchema, run.spec), progress, build, view),
    runner: run.runner,
    attempt: run.attempt,
    takesSnapshots,
    isWarm,
    resumed,
    savedAt: run.saved_at || undefined,
    rerunOf: run.rerun_of ?? undefined,
    cancellation: readCancellation(run, build),
  };
}
