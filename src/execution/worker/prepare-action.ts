import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { readMessage } from '../../cache/storage/blob-store.ts';
import type { InputTreeLoader } from '../../cache/trees/input-tree.ts';
import type { Teardown } from '../../lib/async/teardown.ts';
import { type CheckedCommand, checkCommand } from '../../protocol/command.ts';
import { parseDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { readSettings } from '../../protocol/known-properties.ts';
import { getPlatformProperties, wantsNetwork } from '../../protocol/platform.ts';
import { type Action, CommandSchema } from '../../protocol/proto/reapi.ts';
import { parseSandboxSettings } from '../../protocol/sandbox-settings.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ActionDirectories, ActionDirectory } from './action-directories.ts';
import type { ActionImageResolver } from './action-images.ts';
import { completeEnvironment } from './environment.ts';
import type { InputCache } from './input-cache.ts';
import type { InputLease } from './input-lease.ts';
import type { Sandbox, SandboxLaunch, StopSignals } from './sandbox/sandbox.ts';
import { stageInputs } from './staging.ts';
import { isSystemRoot, makeOutputsWritable } from './system-root.ts';
import type { WarmPool } from './warm/pool.ts';
import { planReuse } from './warm/reuse-plan.ts';
import { type CommandExit, WarmRun } from './warm/warm-run.ts';
import type { WarmWorkspace } from './warm/warm-workspace.ts';

/** The parts of a worker that preparing an action needs. */
export interface PrepareDeps {
  readonly sandbox: Sandbox;
  readonly actionDirectories: ActionDirectories;
  readonly inputCache: InputCache;
  readonly trees: InputTreeLoader;
  readonly resolveImage: ActionImageResolver;
  /** Where an action sees its input root unless it asks for another path. */
  readonly inputRoot: string | undefined;
  /** The names or patterns of the platform properties that the worker disregards. */
  readonly ignoredProperties: readonly string[];
  /** The idle workspaces that are kept between actions, for persistent workers and for `recycle-runner`. */
  readonly warmPool: WarmPool<WarmWorkspace>;
  readonly limits: TreeLimits;
}

/** An action, with the CAS that holds its inputs. */
export interface ActionRequest {
  readonly instance: string;
  readonly action: Action;
  readonly fn: DigestFunction;
  readonly blobs: BlobStore;
  /** The largest blob that the CAS accepts. */
  readonly maxBlobSize: number;
  readonly signal: AbortSignal;
}

export interface PreparedAction {
  readonly directory: ActionDirectory;
  readonly command: CheckedCommand;
  /** Runs the command, and leaves its outputs in `directory`. */
  readonly start: (stop: StopSignals) => Promise<CommandExit>;
}

/** The resources that an action holds until it ends. */
interface ActionResources {
  readonly directory: ActionDirectory;
  /** The action's exclusive hold on its files in the input cache. It is unrelated to the lease of a job. */
  readonly inputLease: InputLease;
  readonly teardown: Teardown;
}

/**
 * Fetches the command, the inputs and any image. It stages the inputs in a fresh directory or, if the action asks for
 * reuse, in a warm workspace: one that is kept from one action to the next.
 */
export async function prepareAction(
  deps: PrepareDeps,
  task: ActionRequest,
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
  const properties = getPlatformProperties(action, message);
  const platform = readSettings(properties, deps.ignoredProperties);
  const settings = parseSandboxSettings(platform);
  const rootPath = settings.rootPath ?? (isSystemRoot(tree.root, properties) ? '/' : deps.inputRoot);
  const image = await resolveImage(platform, signal);
  if (image) teardown.use(image);
  const command = { ...checked, environment: completeEnvironment(checked, image?.env) };
  const launch: Omit<SandboxLaunch, 'signal'> = {
    ...directory,
    ...settings,
    rootPath,
    command,
    network: wantsNetwork(platform),
    image: image?.path,
  };

  const root = rootPath === '/' ? await makeOutputsWritable(tree.root, command.outputs) : tree.root;
  const inputs = { tree: root, command, inputLease, signal };
  // `maxSize` bounds the total size of the flag files in a persistent worker's request.
  const candidate = {
    ...inputs,
    instance: task.instance,
    platform,
    imageId: image?.id,
    rootPath,
    maxSize: limits.messageSize,
  };
  // `max` is the number of idle workspaces to keep. There is no plan if the action does not ask for reuse.
  const plan = warmPool.limits.max > 0 ? await planReuse(candidate) : undefined;
  if (plan) {
    const warm = teardown.use(new WarmRun({ ...deps, ...inputs, plan, image, maxBlobSize: task.maxBlobSize }));
    await warm.stage();
    return { directory, command, start: (stop) => warm.run({ ...launch, ...stop }) };
  }
  await stageInputs({ ...inputs, root: directory.root });
  // From here on, the lease detects any change that the action makes to its cached input files.
  await inputLease.markActionStart();
  return { directory, command, start: async (stop) => ({ exitCode: await sandbox.run({ ...launch, ...stop }) }) };
}
