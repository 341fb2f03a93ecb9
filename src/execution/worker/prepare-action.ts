import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { readMessage } from '../../cache/storage/blob-store.ts';
import type { InputTreeLoader } from '../../cache/trees/input-tree.ts';
import type { Teardown } from '../../lib/async/teardown.ts';
import { type CheckedCommand, checkCommand } from '../../protocol/command.ts';
import { parseDigest, uniqueDigests } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { readSettings, type UnreadProperties } from '../../protocol/known-properties.ts';
import { getPlatformProperties, wantsNetwork, wantsOwnInputs } from '../../protocol/platform.ts';
import { type Action, CommandSchema } from '../../protocol/proto/reapi.ts';
import { parseSandboxSettings, readDockerUser } from '../../protocol/sandbox-settings.ts';
import { missingBlobsError } from '../../protocol/status.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ActionDirectories, ActionDirectory } from './action-directories.ts';
import type { ActionImageResolver } from './action-images.ts';
import type { CommandExit } from './command-exit.ts';
import { completeEnvironment } from './environment.ts';
import { type FileTree, listFiles } from './inputs/file-tree.ts';
import { FreshRun } from './inputs/fresh-run.ts';
import type { InputCache } from './inputs/input-cache.ts';
import type { InputLease } from './inputs/input-lease.ts';
import type { LayerCache } from './inputs/layer-cache.ts';
import { parseLimitRequest } from './limits/action-limits.ts';
import type { Limiter } from './limits/limiter.ts';
import type { ResourceMonitor } from './limits/resource-monitor.ts';
import type { CommandStopSignals, Sandbox, SandboxLaunch } from './sandbox/sandbox.ts';
import { isSystemRoot, makeOutputsWritable } from './system-root.ts';
import type { WarmPool } from './warm/pool.ts';
import { asksForReuse, planReuse } from './warm/reuse-plan.ts';
import { WarmRun } from './warm/warm-run.ts';
import type { WarmWorkspace } from './warm/warm-workspace.ts';

/** The parts of a worker that preparing an action needs. */
export interface PrepareDeps {
  readonly sandbox: Sandbox;
  readonly limiter: Limiter;
  readonly actionDirectories: ActionDirectories;
  readonly inputCache: InputCache;
  /** This is absent if the worker cannot mount an overlay, and so gives each action its own copy of every input. */
  readonly layerCache: LayerCache | undefined;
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
  /** The platform properties that the server disregards. */
  readonly unread?: UnreadProperties;
  readonly signal: AbortSignal;
}

export interface PreparedAction {
  readonly directory: ActionDirectory;
  readonly command: CheckedCommand;
  readonly inputs: FileTree;
  /** Runs the command, and leaves its outputs in `directory`. */
  readonly start: (stop: CommandStopSignals) => Promise<CommandExit>;
}

/** The resources that an action holds until it ends. */
interface ActionResources {
  /** The monitor of the action's own directory. */
  readonly monitor: ResourceMonitor;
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
  { monitor, inputLease, teardown }: ActionResources,
): Promise<PreparedAction> {
  const { trees, resolveImage, warmPool, sandbox, limits } = deps;
  const { action, fn, blobs, signal } = task;
  const { directory } = monitor;
  const field = 'action.command_digest';
  const commandDigest = parseDigest(action.commandDigest, field, fn);
  const [message, tree] = await Promise.all([
    readMessage(blobs, CommandSchema, commandDigest, { field, maxSize: limits.messageSize, signal }),
    trees.load(blobs, parseDigest(action.inputRootDigest, 'action.input_root_digest', fn), signal),
  ]);
  // Fetch the files even if a directory or the command is missing, because the error must list every missing blob.
  if (!message) {
    const missing = await inputLease.acquire(listFiles(tree.root), blobs, signal);
    throw missingBlobsError(uniqueDigests([commandDigest, ...tree.missing, ...missing]));
  }
  const checked = checkCommand(message);
  const properties = getPlatformProperties(action, message);
  const { ignored = [], aliases = [] } = task.unread ?? {};
  const platform = readSettings(properties, { ignored: [...deps.ignoredProperties, ...ignored], aliases });
  const settings = parseSandboxSettings(platform);
  // A worker that cannot change user gets `dockerUser` only if its --platform declares that it is that user.
  const dockerUser = sandbox.supportsUsers ? readDockerUser(platform) : undefined;
  const rootPath = settings.rootPath ?? (isSystemRoot(tree.root, properties) ? '/' : deps.inputRoot);
  const limitRequest = parseLimitRequest(platform);
  const root = rootPath === '/' ? await makeOutputsWritable(tree.root, checked.outputs) : tree.root;
  // `max` is the number of idle workspaces to keep.
  const mayReuse = warmPool.limits.max > 0 && asksForReuse(platform);
  // A warm workspace copies its files from the lease, so that must hold them all.
  const layerCache = mayReuse || wantsOwnInputs(platform) ? undefined : deps.layerCache;
  const inputs = { tree: root, command: checked, inputLease, signal };
  const fresh = teardown.use(new FreshRun({ ...inputs, directory, layerCache, blobs }));
  const missing = uniqueDigests([...tree.missing, ...(await fresh.fetch())]);
  if (missing.length > 0) throw missingBlobsError(missing);
  const image = await resolveImage(platform, signal);
  if (image) teardown.use(image);
  const command = { ...checked, environment: completeEnvironment(checked, image?.env) };
  const launch: Omit<SandboxLaunch, 'signal'> = {
    ...directory,
    uid: settings.uid ?? dockerUser?.uid,
    gid: settings.gid ?? dockerUser?.gid,
    rootPath,
    command,
    network: wantsNetwork(platform),
    image: image?.path,
  };

  const prepared = { directory, command, inputs: tree.root };
  // `maxSize` bounds the total size of the flag files in a persistent worker's request.
  const candidate = { instance: task.instance, platform, imageId: image?.id, rootPath, maxSize: limits.messageSize };
  const plan = mayReuse ? await planReuse({ ...inputs, ...candidate, command }) : undefined;
  if (plan) {
    const warm = teardown.use(
      new WarmRun({ ...deps, ...inputs, plan, image, limitRequest, maxBlobSize: task.maxBlobSize }),
    );
    await warm.stage();
    return { ...prepared, start: (stop) => warm.run({ ...launch, ...stop }) };
  }
  await fresh.stage();
  const start: PreparedAction['start'] = (stop) =>
    fresh.run(stop, (layers) => {
      monitor.markInputsStaged();
      return monitor.run(limitRequest, { ...directory, ...stop }, async (limited) => ({
        exitCode: await sandbox.run({ ...launch, ...stop, ...limited, layers }),
      }));
    });
  return { ...prepared, start };
}
