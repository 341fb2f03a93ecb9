import { appendFileSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import { durationFromMs, type Timestamp, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { type BlobStore, readMessage } from '../../cache/storage/blob-store.ts';
import type { InputTrees } from '../../cache/trees/input-tree.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { isDiskFull } from '../../lib/fs/full-disk.ts';
import { formatDuration } from '../../lib/units.ts';
import { type CheckedCommand, checkCommand } from '../../protocol/command.ts';
import { parseDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { platformOf, wantsNetwork } from '../../protocol/platform.ts';
import {
  type Action,
  type ActionResult,
  ActionResultSchema,
  CommandSchema,
  ExecutedActionMetadataSchema,
} from '../../protocol/proto/reapi.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import { missingBlobs } from '../../protocol/wire/messages.ts';
import type { RetryPolicy } from '../../transport/client/retry.ts';
import type { ActionFolder, ActionFolders } from './action-folders.ts';
import type { ActionImages } from './action-images.ts';
import { deliver } from './delivery.ts';
import type { InputCache } from './input-cache.ts';
import { type LiveLogTarget, streamFile } from './live-log.ts';
import { Loan } from './loan.ts';
import type { OomCounter } from './oom.ts';
import type { Launch, Sandbox } from './sandbox/sandbox.ts';
import { stage } from './staging.ts';
import type { Berth } from './warm/berth.ts';
import { planOf } from './warm/plan.ts';
import type { WarmPool } from './warm/pool.ts';
import { type Ending, WarmRun } from './warm/warm-run.ts';

/** What a worker's slots share. */
export interface Executor {
  readonly name: string;
  readonly sandbox: Sandbox;
  readonly folders: ActionFolders;
  readonly cache: InputCache;
  readonly trees: InputTrees;
  readonly images: ActionImages;
  readonly pool: WarmPool<Berth>;
  readonly oomKills: OomCounter;
  readonly limits: TreeLimits;
  readonly clock: Clock;
}

export interface Task {
  readonly instance: string;
  readonly action: Action;
  readonly fn: DigestFunction;
  readonly timeoutMs: number;
  readonly blobs: BlobStore;
  readonly maxBlobSize: number;
  readonly retry: RetryPolicy;
  readonly liveLogs: Readonly<Record<'stdout' | 'stderr', LiveLogTarget | undefined>>;
  readonly signal: AbortSignal;
}

/** An action that ran has a result, even when it also has an error, such as a timeout. */
export interface Outcome {
  readonly result?: ActionResult;
  readonly error?: KilnError;
}

interface Prepared {
  readonly folder: ActionFolder;
  readonly command: CheckedCommand;
  /** Runs the command, and leaves its outputs in the folder. `signal` kills it. */
  readonly start: (signal: AbortSignal) => Promise<Ending>;
}

/** What an action has until it ends. */
interface Holdings {
  readonly folder: ActionFolder;
  readonly loan: Loan;
  readonly others: Teardown;
}

const KILLED = 128 + 9;

/** Fetches an action's inputs, runs it and uploads its outputs. It throws if the action could not be run. */
export async function executeAction(executor: Executor, task: Task): Promise<Outcome> {
  const now = (): Timestamp => timestampFromMs(executor.clock.now());
  const times = create(ExecutedActionMetadataSchema, { worker: executor.name, workerStartTimestamp: now() });
  const result = create(ActionResultSchema, { executionMetadata: times });
  // Declared in this order, the links are removed before the files go back to be lent again.
  await using loan = new Loan(executor.cache);
  await using folder = executor.folders.create();
  await using others = new Teardown();

  times.inputFetchStartTimestamp = now();
  const prepared = await prepare(executor, task, { folder, loan, others });
  times.inputFetchCompletedTimestamp = now();
  const { stdout, stderr } = task.liveLogs;
  await using _stdout = stdout && streamFile(folder.stdout, stdout);
  await using _stderr = stderr && streamFile(folder.stderr, stderr);
  try {
    times.executionStartTimestamp = now();
    const started = executor.clock.now();
    const runError = await run(executor, task, prepared, result);
    times.virtualExecutionDuration = durationFromMs(executor.clock.now() - started);
    times.executionCompletedTimestamp = now();

    times.outputUploadStartTimestamp = now();
    const outputError = await deliver({ ...task, ...prepared, limits: executor.limits }, result);
    times.outputUploadCompletedTimestamp = now();
    times.workerCompletedTimestamp = now();
    return { result, error: runError ?? outputError };
  } finally {
    await loan.inspect();
  }
}

async function prepare(executor: Executor, task: Task, { folder, loan, others }: Holdings): Promise<Prepared> {
  const { trees, images, pool, sandbox, limits } = executor;
  const { action, fn, blobs, signal } = task;
  const field = 'action.command_digest';
  const commandDigest = parseDigest(action.commandDigest, field, fn);
  const [message, tree] = await Promise.all([
    readMessage(blobs, CommandSchema, commandDigest, { field, maxSize: limits.messageSize, signal }),
    trees.load(blobs, parseDigest(action.inputRootDigest, 'action.input_root_digest', fn), signal),
  ]);
  // The files are asked for even so, since the client is owed the whole list of what is missing.
  const missing = [...tree.missing, ...(await loan.borrow(tree.files, blobs, signal))];
  if (!message || missing.length > 0) throw missingBlobs(message ? missing : [commandDigest, ...missing]);
  const checked = checkCommand(message);
  const platform = platformOf(action, message);
  const image = await images(platform, signal);
  if (image) others.use(image);
  const command = { ...checked, environment: new Map([...Object.entries(image?.env ?? {}), ...checked.environment]) };
  const launch: Omit<Launch, 'signal'> = { ...folder, command, network: wantsNetwork(platform), image: image?.path };

  const inputs = { tree: tree.root, command, loan, signal };
  const subject = { ...inputs, instance: task.instance, platform, imageId: image?.id, maxSize: limits.messageSize };
  const plan = pool.limits.max > 0 ? await planOf(subject) : undefined;
  if (plan) {
    const warm = others.use(new WarmRun({ ...executor, ...inputs, plan, image, maxBlobSize: task.maxBlobSize }));
    await warm.stage();
    return { folder, command, start: (signal) => warm.run({ ...launch, signal }) };
  }
  await stage({ ...inputs, root: folder.root });
  await loan.seal();
  return { folder, command, start: async (signal) => ({ exitCode: await sandbox.run({ ...launch, signal }) }) };
}

/** Sets the result's exit code. Returns why the command did not end by itself, if it did not. */
async function run(
  { oomKills, clock }: Executor,
  { timeoutMs, signal }: Task,
  { folder, start }: Prepared,
  result: ActionResult,
): Promise<KilnError | undefined> {
  signal.throwIfAborted();
  const timeout = new AbortController();
  const cancelTimeout = clock.after(timeoutMs, () => timeout.abort());
  const killsBefore = oomKills();
  const { exitCode, error } = await start(AbortSignal.any([signal, timeout.signal])).finally(cancelTimeout);
  result.exitCode = exitCode;
  signal.throwIfAborted();
  if (timeout.signal.aborted && result.exitCode === KILLED) {
    return new KilnError(
      Code.DEADLINE_EXCEEDED,
      `the action was killed at its timeout of ${formatDuration(timeoutMs)}`,
    );
  }
  // Many programs ignore a failed write, so even a success may have left its outputs cut short.
  if (isDiskFull(folder.stdout))
    throw new KilnError(Code.RESOURCE_EXHAUSTED, "the worker's disk was full when the action ended");
  if (result.exitCode === 0 || oomKills() === killsBefore) return error;
  // The count is not for this action alone, so a failure that does not look like a kill keeps its own exit code.
  appendFileSync(folder.stderr, '\nkiln: while this action ran, the worker ran out of memory and killed a process\n');
  if (result.exitCode !== KILLED) return error;
  return new KilnError(Code.RESOURCE_EXHAUSTED, 'the action was killed because the worker ran out of memory');
}
