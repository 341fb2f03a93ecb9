import { appendFileSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import { durationFromMs, type Timestamp, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { type BlobStore, readMessage } from '../../cache/storage/blob-store.ts';
import type { InputTreeLoader } from '../../cache/trees/input-tree.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { isDiskFull } from '../../lib/fs/full-disk.ts';
import { formatDuration } from '../../lib/units.ts';
import { type CheckedCommand, checkCommand } from '../../protocol/command.ts';
import { parseDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { getPlatformProperties, wantsNetwork } from '../../protocol/platform.ts';
import {
  type Action,
  type ActionResult,
  ActionResultSchema,
  CommandSchema,
  ExecutedActionMetadataSchema,
} from '../../protocol/proto/reapi.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import type { ActionDirectories, ActionDirectory } from './action-directories.ts';
import type { ActionImageResolver } from './action-images.ts';
import type { InputCache } from './input-cache.ts';
import { InputLease } from './input-lease.ts';
import { type LiveLogTarget, streamFileToLog } from './live-log.ts';
import type { OomCounter } from './oom.ts';
import type { Sandbox, SandboxLaunch } from './sandbox/sandbox.ts';
import { stageInputs } from './staging.ts';
import { uploadOutputs } from './upload-outputs.ts';
import type { WarmPool } from './warm/pool.ts';
import { planReuse } from './warm/reuse-plan.ts';
import { type CommandExit, WarmRun } from './warm/warm-run.ts';
import type { WarmWorkspace } from './warm/warm-workspace.ts';

/** The resources that all of a worker's slots share. */
export interface ExecutorDeps {
  /** The worker's name, for `ExecutedActionMetadata.worker`. */
  readonly name: string;
  readonly sandbox: Sandbox;
  readonly actionDirectories: ActionDirectories;
  readonly inputCache: InputCache;
  readonly trees: InputTreeLoader;
  readonly resolveImage: ActionImageResolver;
  /** The idle workspaces that are kept between actions, for persistent workers and for `recycle-runner`. */
  readonly warmPool: WarmPool<WarmWorkspace>;
  /** Returns the number of processes that the kernel has killed for lack of memory so far. */
  readonly oomKills: OomCounter;
  readonly limits: TreeLimits;
  readonly clock: Clock;
}

/** One action to execute, with the CAS that holds its inputs and receives its outputs. */
export interface ActionTask {
  readonly instance: string;
  readonly action: Action;
  readonly fn: DigestFunction;
  readonly timeoutMs: number;
  readonly blobs: BlobStore;
  /** The largest blob that the CAS accepts. */
  readonly maxBlobSize: number;
  readonly retry: RetryPolicy;
  /** The log streams to copy the action's output to while it runs. */
  readonly liveLogs: Readonly<Record<'stdout' | 'stderr', LiveLogTarget | undefined>>;
  readonly signal: AbortSignal;
}

/** An action that ran has a result, even if it also has an error such as a timeout. */
export interface ExecutionOutcome {
  readonly result?: ActionResult;
  readonly error?: KilnError;
}

interface PreparedAction {
  readonly directory: ActionDirectory;
  readonly command: CheckedCommand;
  /** Runs the command, and leaves its outputs in `directory`. Aborting `signal` kills it. */
  readonly start: (signal: AbortSignal) => Promise<CommandExit>;
}

/** The resources that an action holds until it ends. */
interface ActionResources {
  readonly directory: ActionDirectory;
  /** The action's exclusive hold on its files in the input cache. It is unrelated to the lease of a job. */
  readonly inputLease: InputLease;
  readonly teardown: Teardown;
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
 * Fetches the command, the inputs and any image. It stages the inputs in a fresh directory or, if the action asks for
 * reuse, in a warm workspace: one that is kept from one action to the next.
 */
async function prepareAction(
  deps: ExecutorDeps,
  task: ActionTask,
  { directory, inputLease, teardown }: ActionResources,
): Promise<PreparedAction> {
  const { trees, resolveImage, warmPool, sandbox, limits } = deps;
  const { action, fn, blobs, signal } = task;
  const field = 'action.command_digest';
  const commandDigest = parseDigest(action.commandDigest, field, fn);
  const [message, tree] = await Promise.all([
    readMessage(blobs, CommandSchema, commandDigest, { field, maxSize: limits.messageSize, signal }),
    trees.load(blobs, parseDigest(action.inputRootDigest, 'action.input_root_digest', fn), signal),
  ]);
  // Fetch the files even if a directory or the command is missing, because the error must list every missing blob.
  const missing = [...tree.missing, ...(await inputLease.acquire(tree.files, blobs, signal))];
  if (!message || missing.length > 0) throw missingBlobsError(message ? missing : [commandDigest, ...missing]);
  const checked = checkCommand(message);
  const platform = getPlatformProperties(action, message);
  const image = await resolveImage(platform, signal);
  if (image) teardown.use(image);
  const command = { ...checked, environment: new Map([...Object.entries(image?.env ?? {}), ...checked.environment]) };
  const launch: Omit<SandboxLaunch, 'signal'> = {
    ...directory,
    command,
    network: wantsNetwork(platform),
    image: image?.path,
  };

  const inputs = { tree: tree.root, command, inputLease, signal };
  // `maxSize` bounds the total size of the flag files in a persistent worker's request.
  const candidate = { ...inputs, instance: task.instance, platform, imageId: image?.id, maxSize: limits.messageSize };
  // `max` is the number of idle workspaces to keep. There is no plan if the action does not ask for reuse.
  const plan = warmPool.limits.max > 0 ? await planReuse(candidate) : undefined;
  if (plan) {
    const warm = teardown.use(new WarmRun({ ...deps, ...inputs, plan, image, maxBlobSize: task.maxBlobSize }));
    await warm.stage();
    return { directory, command, start: (signal) => warm.run({ ...launch, signal }) };
  }
  await stageInputs({ ...inputs, root: directory.root });
  // From here on, the lease detects any change that the action makes to its cached input files.
  await inputLease.markActionStart();
  return { directory, command, start: async (signal) => ({ exitCode: await sandbox.run({ ...launch, signal }) }) };
}

/**
 * Runs the command, and sets the result's exit code. Returns an error to report alongside the result if the command
 * timed out, was killed for lack of memory, or failed as a persistent worker.
 */
async function runCommand(
  { oomKills, clock }: ExecutorDeps,
  { timeoutMs, signal }: ActionTask,
  { directory, start }: PreparedAction,
  result: ActionResult,
): Promise<KilnError | undefined> {
  signal.throwIfAborted();
  const timeout = new AbortController();
  const cancelTimeout = clock.after(timeoutMs, () => timeout.abort());
  const killsBefore = oomKills();
  const { exitCode, error } = await start(AbortSignal.any([signal, timeout.signal])).finally(cancelTimeout);
  result.exitCode = exitCode;
  signal.throwIfAborted();
  if (timeout.signal.aborted && result.exitCode === SIGKILL_EXIT_CODE) {
    return new KilnError(
      Code.DEADLINE_EXCEEDED,
      `the action was killed at its timeout of ${formatDuration(timeoutMs)} ` +
        `(give the action a longer one, up to the server's --limit action-timeout=DURATION)`,
    );
  }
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
