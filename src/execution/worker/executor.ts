import { appendFileSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import { durationFromMs, type Timestamp, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { Teardown } from '../../lib/async/teardown.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { isDiskFull } from '../../lib/fs/full-disk.ts';
import { type ActionResult, ActionResultSchema, ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import { ActionTimeout } from './action-timeout.ts';
import { InputLease } from './inputs/input-lease.ts';
import { type LiveLogTarget, streamFileToLog } from './live-log.ts';
import type { OomCounter } from './oom.ts';
import { type ActionRequest, type PrepareDeps, type PreparedAction, prepareAction } from './prepare-action.ts';
import { uploadOutputs } from './upload-outputs.ts';

/** The resources that all of a worker's slots share. */
export interface ExecutorDeps extends PrepareDeps {
  /** The worker's name, for `ExecutedActionMetadata.worker`. */
  readonly name: string;
  /** Returns the number of processes that the kernel has killed for lack of memory so far. */
  readonly oomKills: OomCounter;
  /** `terminationGrace` is the time from SIGTERM to SIGKILL at a timeout, in milliseconds. */
  readonly limits: PrepareDeps['limits'] & { readonly terminationGrace: number };
  readonly clock: Clock;
}

/** One action to execute, with the CAS that holds its inputs and receives its outputs. */
export interface ActionTask extends ActionRequest {
  readonly timeoutMs: number;
  readonly retry: RetryPolicy;
  /** The log streams to copy the action's output to while it runs. */
  readonly liveLogs: Readonly<Record<'stdout' | 'stderr', LiveLogTarget | undefined>>;
}

/** An action that ran has a result, even if it also has an error such as a timeout. */
export interface ExecutionOutcome {
  readonly result?: ActionResult;
  readonly error?: KilnError;
}

const SIGKILL_EXIT_CODE = 128 + 9;

/** Fetches an action's inputs, runs its command and uploads its outputs. Throws if there is no result to report. */
export async function executeAction(deps: ExecutorDeps, task: ActionTask): Promise<ExecutionOutcome> {
  const now = (): Timestamp => timestampFromMs(deps.clock.now());
  const times = create(ExecutedActionMetadataSchema, { worker: deps.name, workerStartTimestamp: now() });
  const result = create(ActionResultSchema, { executionMetadata: times });
  // Disposal is in reverse order, so the action's hard links are removed before another action can lease the files.
  await using inputLease = new InputLease(deps.inputCache);
  await using directory = deps.actionDirectories.create();
  await using teardown = new Teardown();

  times.inputFetchStartTimestamp = now();
  const prepared = await prepareAction(deps, task, { directory, inputLease, teardown });
  times.inputFetchCompletedTimestamp = now();
  const { stdout, stderr } = task.liveLogs;
  await using _stdout = stdout && streamFileToLog(directory.stdout, stdout);
  await using _stderr = stderr && streamFileToLog(directory.stderr, stderr);
  try {
    times.executionStartTimestamp = now();
    const started = deps.clock.now();
    const runError = await runCommand(deps, task, prepared, result);
    times.virtualExecutionDuration = durationFromMs(deps.clock.now() - started);
    times.executionCompletedTimestamp = now();

    times.outputUploadStartTimestamp = now();
    const outputError = await uploadOutputs({ ...task, ...prepared, limits: deps.limits }, result);
    times.outputUploadCompletedTimestamp = now();
    times.workerCompletedTimestamp = now();
    return { result, error: runError ?? outputError };
  } finally {
    await inputLease.discardModified();
  }
}

/**
 * Runs the command, and sets the result's exit code. Returns an error to report alongside the result if the command
 * timed out, was killed for lack of memory, or failed as a persistent worker.
 */
async function runCommand(
  { oomKills, clock, limits }: ExecutorDeps,
  { timeoutMs, signal }: ActionTask,
  { directory, start }: PreparedAction,
  result: ActionResult,
): Promise<KilnError | undefined> {
  signal.throwIfAborted();
  using timeout = new ActionTimeout(clock, { timeoutMs, graceMs: limits.terminationGrace });
  const killsBefore = oomKills();
  const { exitCode, error } = await start({
    signal: AbortSignal.any([signal, timeout.kill]),
    terminate: timeout.terminate,
  });
  result.exitCode = exitCode;
  signal.throwIfAborted();
  if (timeout.terminate.aborted) return timeout.failResult(result);
  // Many programs ignore a failed write, so on a full disk even a successful action may have truncated outputs.
  if (isDiskFull(directory.stdout)) {
    throw new KilnError(Code.RESOURCE_EXHAUSTED, "the worker's disk was full when the action ended");
  }
  if (result.exitCode === 0 || oomKills() === killsBefore) return error;
  // The OOM kill may have hit another action. Add a note to any failure, but report an error only after a SIGKILL.
  appendFileSync(
    directory.stderr,
    '\nkiln: while this action ran, the worker ran out of memory and killed a process\n',
  );
  if (result.exitCode !== SIGKILL_EXIT_CODE) return error;
  return new KilnError(Code.RESOURCE_EXHAUSTED, 'the action was killed because the worker ran out of memory');
}
