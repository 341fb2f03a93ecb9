import { fromBinary } from '@bufbuild/protobuf';
import { viewOf } from '../../builds/catalog.ts';
import { redactText } from '../../builds/events/redact.ts';
import type { BuildRow, RunRow } from '../../builds/tables.ts';
import type { Outcome } from '../../builds/views.ts';
import { loadOperations } from '../../execution/scheduler/operation-record.ts';
import { type BeginStepRequest, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { jobOf } from './endings.ts';
import type { RunsGround } from './ground.ts';
import type { RunState, RunView, StepView } from './views.ts';

/** What `RunRow.progress` holds. A step lasts until the next begins, and only one that succeeds has a next. */
interface Progress extends Pick<RunView, 'isWarm' | 'resumed'> {
  readonly begun?: { readonly at: number; readonly offset: number }[];
}

const LONGEST_COMMAND = 4096;

/** Step 0 starts the list again, since a run may start over. */
export function withStep({ progress }: RunRow, request: BeginStepRequest, logBytes: number): string {
  const { step, at, isWarm, resumed } = request;
  const earlier: Progress = JSON.parse(progress);
  if (step === 0) {
    const snapshot = resumed && { id: resumed.id, branch: resumed.branch };
    return JSON.stringify({ isWarm, resumed: snapshot, begun: [{ at, offset: 0 }] } satisfies Progress);
  }
  const begun = [...(earlier.begun ?? []).slice(0, step), { at, offset: logBytes }];
  return JSON.stringify({ ...earlier, begun } satisfies Progress);
}

export function runStateOf(outcome: Outcome | null, attempt: number): RunState {
  return outcome === 'ended' ? 'failed' : (outcome ?? (attempt > 0 ? 'running' : 'queued'));
}

export async function describeRun(
  ground: RunsGround,
  run: RunRow,
  build: BuildRow,
): Promise<Omit<RunView, 'mayCancel'>> {
  const { begun = [], ...workspace }: Progress = JSON.parse(run.progress);
  const state = runStateOf(build.outcome, run.attempt);
  const { startedAt, durationMs } = viewOf(build, ground.builds.archive.clock.now());
  const last = { at: startedAt + durationMs, offset: build.console_bytes };
  const marks = begun.length === 0 && run.attempt > 0 ? [{ at: startedAt, offset: 0 }] : begun;
  const steps = ['', ...fromBinary(RunSpecSchema, run.spec).steps].map((text, place): StepView => {
    const [command, mark, next] = [redactText(text).slice(0, LONGEST_COMMAND), marks[place], marks[place + 1]];
    if (!mark) return { command, state: build.outcome ? 'skipped' : 'queued' };
    const end = next ?? last;
    return {
      command,
      state: next ? 'succeeded' : state,
      startedAt: mark.at,
      durationMs: Math.max(0, end.at - mark.at),
      log: { start: mark.offset, end: end.offset },
    };
  });
  const waitsFor = state === 'queued' ? await obstacleOf(ground, run) : undefined;
  return {
    ...workspace,
    state,
    waitsFor,
    steps,
    runner: run.runner,
    attempt: run.attempt,
    savedAt: run.saved_at || undefined,
  };
}

async function obstacleOf(ground: RunsGround, run: RunRow): Promise<string | undefined> {
  const job = await jobOf(ground, run);
  const [record] = job ? await loadOperations(ground.pools(run.instance).scheduler, [job.operation]) : [];
  return record?.mismatch?.description;
}
