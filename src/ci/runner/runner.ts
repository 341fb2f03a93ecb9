import { hash } from 'node:crypto';
import { mkdir, realpath } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { Bot } from '../../execution/worker/bot.ts';
import { getHostProperties } from '../../execution/worker/host-properties.ts';
import { readMachineMemory } from '../../execution/worker/limits/capacity.ts';
import { killOwnedProcesses } from '../../execution/worker/programs.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import { SharedDirectories } from '../../execution/worker/shared-directories.ts';
import { createWorkerHandle, type Worker } from '../../execution/worker/worker.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import { claimDirectory } from '../../lib/db/owned-directory.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { CredentialFiles } from '../../lib/net/credential-files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { RUNNER_HEADER_VALUE, WORKER_HEADER } from '../../protocol/bots-extensions.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import { RUNNER_PROPERTY } from '../../protocol/platform.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import {
  ACCEPTS_UNTRUSTED_RUNS,
  DEFAULT_RUNNER_POOL,
  ISOLATES_SECRETS,
  type VmAccelerator,
  type WorkspaceKind,
} from '../run-settings.ts';
import { LocalChunkCache } from '../snapshots/chunk-store.ts';
import { removeAllContainers } from './container/cleanup.ts';
import { ContainerDriver } from './container/container-driver.ts';
import { createRunLeaseHandler } from './execute-run.ts';
import { SnapshottedWorkspaces } from './machines/snapshotted-workspaces.ts';
import { PendingReleases } from './pending-releases.ts';
import { RecycledWorkspaces } from './recycled-workspaces.ts';
import { createServerRelay, type ServerRelay } from './relay.ts';
import { VmDriver } from './vm/vm-driver.ts';
import type { WorkspaceProvider } from './workspace.ts';

/**
 * The settings of a runner, which executes CI runs. They are plain data, so that a server can send them to the process
 * of its built-in runner.
 */
export interface RunnerSettings {
  /** The address of the Kiln server. */
  readonly remote: string;
  /** The server's public address, if `remote` is a private port for the built-in runner. */
  readonly publicAddress?: string;
  /** Other addresses by which a repository's .bazelrc may name the server. */
  readonly serverAliases?: readonly string[];
  readonly credentials: ClientCredentials;
  readonly instance: string;
  /** The runner's name. The default is made from the host name and a hash of the work directory's path. */
  readonly name?: string;
  /** The number of runs to execute at once. */
  readonly slots: number;
  readonly properties: readonly PlatformProperty[];
  readonly workDir: string;
  /** How long to wait for another process to unlock the work directory. */
  readonly workDirWaitMs?: number;
  readonly workspaces: WorkspaceKind;
  /** The kernel that virtual machines boot. The default is the newest in /boot. */
  readonly vmKernel?: string;
  readonly vmAccelerator: VmAccelerator;
  /**
   * The most bytes to keep on disk of container snapshots, or of recycled workspaces (directories kept between runs).
   */
  readonly cacheSize: number;
  readonly maxWorkspaces: number;
  /** The most containers or virtual machines to keep paused for later runs. */
  readonly liveWorkspaces: number;
  /** The most bytes of memory that those may hold. The default is a quarter of the host's. */
  readonly liveMemory?: number;
  /** The milliseconds for which each is kept. */
  readonly liveTimeout: number;
  /** Additional host directories to mount read-only in containers. */
  readonly mounts: readonly string[];
  /** The system calls to take off the deny list of containers. */
  readonly allowedSyscalls: readonly string[];
  /** The paths to hide from containers, even within a mounted directory. */
  readonly hidden: readonly string[];
  /**
   * Whether recycled workspaces, which have no isolation, accept runs of callers who may not write the action cache.
   */
  readonly allowUntrusted: boolean;
  /** Whether trusted runs may fetch with the git credentials of the system user that runs the runner. */
  readonly shareGitCredentials: boolean;
  /** The most bytes to keep of a run's stdout and stderr. */
  readonly logSize: number;
}

/** This is written to a marker file in the work directory, and checked at each start, so it must not change. */
const WORK_DIR_FORMAT = { kind: 'runner folder', version: 1 };
/** This directory of the work directory is emptied whenever the runner starts or stops. */
const SCRATCH_DIR = 'scratch';
/** A mirror is a bare git repository that the runner keeps between runs. */
const MAX_MIRRORS = 32;

/** Starts a runner. Like a worker, it leases jobs as a Remote Workers API bot, but it takes only CI runs. */
export async function startRunner(settings: RunnerSettings, { log }: { log: Logger }): Promise<Worker> {
  const { remote, credentials, instance, slots } = settings;
  await using teardown = new Teardown();
  const files = teardown.use(new CredentialFiles({ log, clock: systemClock }));
  // The header lets a server that is overloaded by clients still admit this runner's calls.
  const connect = (): Channel =>
    teardown.use(new Channel(remote, { credentials, files, headers: { [WORKER_HEADER]: RUNNER_HEADER_VALUE } }));
  // Leases get their own connection, so that they do not queue behind a large transfer.
  const botChannel = connect();
  const channel = connect();
  teardown.use(await claimDirectory(settings.workDir, WORK_DIR_FORMAT, { waitMs: settings.workDirWaitMs }));
  const directory = await realpath(settings.workDir);
  const scratch = join(directory, SCRATCH_DIR);
  const removeLeftovers = async (): Promise<void> => {
    await removeAllContainers(directory);
    await killOwnedProcesses(directory);
    await removeTree(scratch);
  };
  await removeLeftovers();
  teardown.defer(removeLeftovers);
  await mkdir(scratch, { mode: 0o700 });

  const relay = createServerRelay({ ...settings, files });
  const workspaces = teardown.use(await openWorkspaceProvider(settings, directory, log, relay));
  const name = settings.name ?? `${hostname()}-runner-${hash('sha256', directory).slice(0, 6)}`;
  const work = createRunLeaseHandler({
    name,
    channel,
    workspaces,
    relay,
    scratch,
    log,
    // A release is the saving or cleaning of a workspace, which goes on in the background after its run.
    releases: teardown.use(new PendingReleases(log)),
    mirrors: new SharedDirectories(join(directory, 'mirrors'), MAX_MIRRORS),
    sharesGitCredentials: settings.shareGitCredentials,
    maxOutputBytes: settings.logSize,
  });
  const builtInProperties = [
    RUNNER_PROPERTY,
    ...workspaces.properties,
    // A container provider advertises both of these itself. Without isolation a runner can offer only one, because an
    // untrusted run could read the secrets in another run's workspace.
    settings.allowUntrusted ? ACCEPTS_UNTRUSTED_RUNS : ISOLATES_SECRETS,
  ];
  const [poolPropertyName] = DEFAULT_RUNNER_POOL;
  if (!settings.properties.some(([name]) => name === poolPropertyName)) builtInProperties.push(DEFAULT_RUNNER_POOL);
  const properties = [...getHostProperties(settings.properties), ...builtInProperties];
  const createBot = (onJoin: () => void): Bot =>
    new Bot({ channel: botChannel, instance, id: name, properties, slots, work, onJoin, clock: systemClock, log });
  return createWorkerHandle(createBot, teardown.move(), { name, description: `runs use ${workspaces.description}` });
}

/** Opens the requested kind of workspace. `auto` uses snapshots if they work on this host, and otherwise recycles. */
export async function openWorkspaceProvider(
  settings: RunnerSettings,
  directory: string,
  log: Logger,
  relay: ServerRelay = createServerRelay(settings),
): Promise<WorkspaceProvider> {
  const { workspaces: kind, credentials, cacheSize, mounts, allowedSyscalls } = settings;
  const live = {
    maxCount: settings.liveWorkspaces,
    maxBytes: settings.liveMemory ?? readMachineMemory() / 4,
    idleMs: settings.liveTimeout,
  };
  const openRecycled = (reason: string): Promise<WorkspaceProvider> =>
    RecycledWorkspaces.open({
      directory: join(directory, 'workspaces'),
      relay,
      maxCount: settings.maxWorkspaces,
      maxBytes: cacheSize,
      reason,
    });
  // The reason is shown after "recycled workspaces, because".
  if (kind === 'recycled') return openRecycled('it is configured to');
  const hidden = [directory, ...settings.hidden, credentials.clientKey, credentials.tokenFile].filter(
    (path) => path !== undefined,
  );
  try {
    const chunks = await LocalChunkCache.open(join(directory, 'chunks'), cacheSize);
    const common = { directory, relay, mounts, hidden };
    const vm = {
      scratch: join(directory, SCRATCH_DIR),
      kernel: settings.vmKernel,
      accelerator: settings.vmAccelerator,
    };
    const driver = await (kind === 'vm'
      ? VmDriver.open({ ...common, ...vm }, chunks)
      : ContainerDriver.open({ ...common, allowedSyscalls }, chunks));
    return new SnapshottedWorkspaces(driver, { directory, chunks, slots: settings.slots, live, log });
  } catch (error) {
    if (kind === 'auto') return openRecycled(`it cannot take snapshots: ${errorMessage(error)}`);
    const fix = 'to run without them, set --workspaces, or `workspaces` in a config file, to recycled or auto';
    const goal = kind === 'vm' ? 'run virtual machines' : 'take snapshots';
    throw new KilnError(Code.FAILED_PRECONDITION, `cannot ${goal} here: ${errorMessage(error)}; ${fix}`);
  }
}
