import type { BuildRow, RunRow } from '../../builds/tables.ts';
import type { BeginStepRequest } from '../../protocol/proto/runs.ts';
import type { RunState, RunView } from './views.ts';

/** A moment by the server's clock, and the length that the run's console log had then. */
interface LogMark {
  readonly at: number;
  readonly logBytes: number;
}

export interface StepStartRecord {
  /** When the step started, by the runner's clock. */
  readonly at: number;
  /** When the server was told so, by its own clock. An older server did not record this. */
  readonly heardAt?: number;
  /** Where the step's output starts in the console log. */
  readonly offset: number;
}

/**
 * The progress of a CI run's latest attempt, as stored in `RunRow.progress`. The runner opens a workspace, and then
 * starts step 0, the checkout. A step lasts until the next one starts, which happens only if it succeeded.
 */
export interface RunProgress extends Pick<RunView, 'isWarm' | 'resumed' | 'takesSnapshots'> {
  /** When the runner began the attempt. An older server did not record this. */
  readonly attempt?: LogMark & { readonly isRetry: boolean };
  readonly begun?: StepStartRecord[];
}

export function parseProgress({ progress }: Pick<RunRow, 'progress'>): RunProgress {
  return JSON.parse(progress);
}

/** Returns the progress JSON of an attempt that is beginning. */
export function createProgress(
  run: RunRow,
  { takesSnapshots, ...mark }: LogMark & Pick<RunProgress, 'takesSnapshots'>,
): string {
  return JSON.stringify({ takesSnapshots, attempt: { ...mark, isRetry: run.attempt > 0 } } satisfies RunProgress);
}

/** Returns the run's progress JSON with a step's start added. Step 0 comes again if the run starts over cold. */
export function addStepToProgress(
  run: RunRow,
  { step, at, isWarm, resumed, isLive }: BeginStepRequest,
  heard: LogMark,
): string {
  const previous = parseProgress(run);
  const begun = [...(previous.begun ?? []).slice(0, step), { at, heardAt: heard.at, offset: heard.logBytes }];
  const snapshot = resumed && { id: resumed.id, branch: resumed.branch, isLive: isLive || undefined };
  const workspace = step === 0 && { isWarm, resumed: snapshot };
  return JSON.stringify({ ...previous, ...workspace, begun } satisfies RunProgress);
}

/** Returns the state of a run, given its build. The outcome `ended` is that of a build that finished without a result. */
export function getRunState({ outcome, queued_since }: Pick<BuildRow, 'outcome' | 'queued_since'>): RunState {
  return outcome === 'ended' ? 'failed' : (outcome ?? (queued_since > 0 ? 'queued' : 'running'));
}
