import { create } from '@bufbuild/protobuf';
import { durationFromMs, type Timestamp, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { Teardown } from '../../lib/async/teardown.ts';
import type { Clock } from '../../lib/clock.ts';
import type { KilnError } from '../../lib/errors.ts';
import { type ActionResult, ActionResultSchema, ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import { packResourceUsage } from '../../protocol/resource-usage.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import { ActionTimeout } from './action-timeout.ts';
import type { CommandExit } from './command-exit.ts';
import { InputLease } from './inputs/input-lease.ts';
import { type LiveLogTarget, streamFileToLog } from './live-log.ts';
import { readLogExcerpts, uploadLogExcerpts } from './log-files.ts';
import type { OutputLimits } from './output-limits.ts';
import { type ActionRequest, type PrepareDeps, type PreparedAction, prepareAction } from './prepare-action.ts';
import { uploadOutputs } from './upload-outputs.ts';

/** The resources that all of a worker's slots share. */
export interface ExecutorDeps extends PrepareDeps {
  /** The worker's name, for `ExecutedActionMetadata.worker`. */
  readonly name: string;
  /**
   * `terminationGrace` is the time from SIGTERM to SIGKILL at a timeout, in milliseconds. `logSize` is the most that is
   * written to a log stream.
   */
  readonly limits: PrepareDeps['limits'] &
    OutputLimits & { readonly terminationGrace: number; readonly logSize: number };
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
  await using teardown = new Teardown();
  // Disposal is in reverse order, so the action's hard links are removed before another action can lease the files.
  const inputLease = teardown.use(new InputLease(deps.inputCache));
  const monitor = teardown.use(deps.limiter.watch(deps.actionDirectories.create()));
  const { directory } = monitor;

  times.inputFetchStartTimestamp = now();
  const prepared = await prepareAction(deps, task, { monitor, inputLease, teardown });
  times.inputFetchCompletedTimestamp = now();
  teardown.defer(() => inputLease.discardModified());
  const { stdout, stderr } = task.liveLogs;
  await using _stdout = stdout && streamFileToLog(directory.stdout, stdout, deps.limits.logSize);
  await using _stderr = stderr && streamFileToLog(directory.stderr, stderr, deps.limits.logSize);

  times.executionStartTimestamp = now();
  const started = deps.clock.now();
  const { usage, diskLimit, violation, error: runError } = await runCommand(deps, task, prepared, result);
  times.virtualExecutionDuration = durationFromMs(deps.clock.now() - started);
  times.executionCompletedTimestamp = now();
  times.auxiliaryMetadata.push(packResourceUsage(usage));

  times.outputUploadStartTimestamp = now();
  let outputError: KilnError | undefined;
  if (violation) {
    // The action's files may be filling the disk, which the server may share, so they go before anything is uploaded.
    const excerpts = readLogExcerpts(directory, violation, task.maxBlobSize);
    await teardown[Symbol.asyncDispose]();
    await uploadLogExcerpts(task, excerpts, result);
  } else {
    outputError = await uploadOutputs({ ...task, ...prepared, limits: deps.limits, diskLimit }, result);
  }
  times.outputUploadCompletedTimestamp = now();
  times.workerCompletedTimestamp = now();
  return { result, error: violation ?? runError ?? outputError };
}

/** Runs the command under its timeout, and sets the result's exit code. */
async function runCommand(
  { clock, limits }: ExecutorDeps,
  { timeoutMs, signal }: ActionTask,
  { start }: PreparedAction,
  result: ActionResult,
): Promise<CommandExit> {
  signal.throwIfAborted();
  using timeout = new ActionTimeout(clock, { timeoutMs, graceMs: limits.terminationGrace });
  const exit = await start({ signal: AbortSignal.any([signal, timeout.kill]), terminate: timeout.terminate });
  // A command that passed a limit may still have exited with 0, and some clients look only at the exit code.
  result.exitCode = exit.violation ? SIGKILL_EXIT_CODE : exit.exitCode;
  signal.throwIfAborted();
  return timeout.terminate.aborted ? { ...exit, error: timeout.failResult(result) } : exit;
}
