import { fromBinary } from '@bufbuild/protobuf';
import { toBuildView } from '../../builds/build-queries.ts';
import { redactText } from '../../builds/events/redact.ts';
import type { BuildRow, RunRow } from '../../builds/tables.ts';
import type { BuildOutcome } from '../../builds/views.ts';
import { type BeginStepRequest, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { readCancellation } from './cancellations.ts';
import { findRunOperation } from './completion.ts';
import type { RunsDeps } from './deps.ts';
import type { RunState, RunView, StepView } from './views.ts';

/**
 * The progress of a CI run, as stored in `RunRow.progress`. Step 0 prepares the workspace and checks out. A step lasts
 * until the next one starts, which happens only if it succeeded.
 * `isWarm` is whether the workspace had state from an earlier run, and `resumed` is the snapshot that it came from.
 */
interface StoredProgress extends Pick<RunView, 'isWarm' | 'resumed'> {
  /** The start time and the console log offset of each step that has started. */
  readonly begun?: { readonly at: number; readonly offset: number }[];
}

const MAX_COMMAND_LENGTH = 4096;

/** Returns the run's progress JSON with a step's start added. Step 0 resets it, because a run may start over. */
export function addStepToProgress({ progress }: RunRow, request: BeginStepRequest, logBytes: number): string {
  const { step, at, isWarm, resumed } = request;
  const previous: StoredProgress = JSON.parse(progress);
  if (step === 0) {
    const snapshot = resumed && { id: resumed.id, branch: resumed.branch, isLive: request.isLive || undefined };
    return JSON.stringify({ isWarm, resumed: snapshot, begun: [{ at, offset: 0 }] } satisfies StoredProgress);
  }
  const begun = [...(previous.begun ?? []).slice(0, step), { at, offset: logBytes }];
  return JSON.stringify({ ...previous, begun } satisfies StoredProgress);
}

/**
 * The outcome `ended` is that of a build that finished without a result. `attempt` is 0 until a runner takes the run.
 */
export function toRunState(outcome: BuildOutcome | null, attempt: number): RunState {
  return outcome === 'ended' ? 'failed' : (outcome ?? (attempt > 0 ? 'running' : 'queued'));
}

/** Returns a run's state and steps, for its page. */
export async function describeRun(deps: RunsDeps, run: RunRow, build: BuildRow): Promise<Omit<RunView, 'mayCancel'>> {
  const { begun = [], ...workspace }: StoredProgress = JSON.parse(run.progress);
  const state = toRunState(build.outcome, run.attempt);
  const { startedAt, durationMs } = toBuildView(build, deps.builds.deps.clock.now());
  const runEnd = { at: startedAt + durationMs, offset: build.console_bytes };
  // Until the runner reports step 0, it is opening the workspace. Show that step as running.
  const starts = begun.length === 0 && run.attempt > 0 ? [{ at: startedAt, offset: 0 }] : begun;
  // The empty command stands for step 0.
  const steps = ['', ...fromBinary(RunSpecSchema, run.spec).steps].map((text, index): StepView => {
    const command = redactText(text).slice(0, MAX_COMMAND_LENGTH);
    const start = starts[index];
    const next = starts[index + 1];
    if (!start) return { command, state: build.outcome ? 'skipped' : 'queued' };
    const end = next ?? runEnd;
    return {
      command,
      state: next ? 'succeeded' : state,
      startedAt: start.at,
      durationMs: Math.max(0, end.at - start.at),
      log: { start: start.offset, end: end.offset },
    };
  });
  const waitsFor = state === 'queued' ? await findQueueingReason(deps, run) : undefined;
  return {
    ...workspace,
    state,
    waitsFor,
    steps,
    runner: run.runner,
    attempt: run.attempt,
    savedAt: run.saved_at || undefined,
    rerunOf: run.rerun_of ?? undefined,
    cancellation: readCancellation(run, build),
  };
}

/** Returns why no connected runner matches a queued run, or undefined if one does. */
async function findQueueingReason(deps: RunsDeps, run: RunRow): Promise<string | undefined> {
  return (await findRunOperation(deps, run))?.mismatch?.description;
}
