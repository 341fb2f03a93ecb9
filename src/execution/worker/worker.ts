import { hash } from 'node:crypto';
import { hostname } from 'node:os';
import { InputTreeLoader } from '../../cache/trees/input-tree.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { CredentialFiles } from '../../lib/net/credential-files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { WORKER_HEADER } from '../../protocol/bots-extensions.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import { ActionDirectories } from './action-directories.ts';
import { createActionImageResolver } from './action-images.ts';
import { Bot } from './bot.ts';
import type { ExecutorDeps } from './executor.ts';
import { checkReservation, getWorkerProperties, type WorkerOffer } from './host-properties.ts';
import { InputCache } from './inputs/input-cache.ts';
import { LayerCache } from './inputs/layer-cache.ts';
import { findLayerProblem } from './inputs/probe-layers.ts';
import { LeaseRunner } from './lease-runner.ts';
import type { ActionLimitSettings } from './limits/action-limits.ts';
import { readMemoryCapacity } from './limits/capacity.ts';
import type { OomCounter } from './limits/oom.ts';
import { openLimiter } from './limits/open-limiter.ts';
import { chooseSandbox, type SandboxOptions } from './sandbox/choose.ts';
import { WarmPool, type WarmPoolLimits } from './warm/pool.ts';
import type { WarmWorkspace } from './warm/warm-workspace.ts';
import { openWorkDirectory } from './work-directory.ts';

/** A worker's configuration. It is plain data, so that a server can send it to its built-in worker's process. */
export interface WorkerSettings extends WorkerOffer {
  /** The address of the server that hands out work. */
  readonly remote: string;
  /** The CAS's address, if it is not `remote`. */
  readonly casRemote?: string;
  /** The address to write log streams to, if it is not the CAS's. */
  readonly logstreamRemote?: string;
  readonly credentials?: ClientCredentials;
  /** The credentials for the CAS and the log streams, if they differ from `credentials`. */
  readonly casCredentials?: ClientCredentials;
  readonly instance: string;
  /** The name that the worker joins under. It defaults to the host name plus a hash of the work directory's path. */
  readonly name?: string;
  readonly slots: number;
  /**
   * The bytes that the running actions may use together, and that their estimates may add up to. It defaults to, and
   * cannot exceed, what `readMemoryCapacity` finds that the machine can spare.
   */
  readonly memory?: number;
  readonly actionLimits?: ActionLimitSettings;
  /** The limits on the persistent workers and reusable input roots that are kept between actions. */
  readonly warm: WarmPoolLimits;
  readonly workDir: string;
  /** How long to wait for another worker to release the work directory. */
  readonly workDirWaitMs?: number;
  /** The maximum size of the input cache, in bytes. */
  readonly cacheSize: number;
  /** Whether to compress blob transfers with zstd. */
  readonly compress: boolean;
  readonly sandbox: SandboxOptions;
  /** `actionTimeout` is in milliseconds, and applies to an action that sets no timeout. */
  readonly limits: ExecutorDeps['limits'] & { readonly actionTimeout: number };
}

export interface WorkerDeps {
  readonly log: Logger;
  readonly clock?: Clock;
  readonly oomKills?: OomCounter;
}

/**
 * A running worker or CI runner. `drain` stops it once its running work has ended. `interrupt` kills that work and
 * hands it back to the server, and `abandon` kills it without telling the server. Disposing of a worker interrupts it,
 * and waits until it has cleaned up.
 */
export interface Worker extends Pick<Bot, 'drain' | 'interrupt' | 'abandon'>, AsyncDisposable {
  readonly name: string;
  /** One line that says how the worker isolates and limits what it runs. */
  readonly description: string;
  /** Resolves when the worker has opened its first session. */
  readonly joined: Promise<void>;
  /** Settles when the worker has stopped and cleaned up. */
  readonly done: Promise<void>;
}

/**
 * Sets up the work directory and the sandbox, and starts a worker. It returns before the worker has joined the server.
 */
export async function startWorker(settings: WorkerSettings, deps: WorkerDeps): Promise<Worker> {
  const { instance, slots, limits, compress } = settings;
  const { log, clock = systemClock, oomKills } = deps;
  checkReservation(settings);
  await using teardown = new Teardown();
  const { credentials = {}, casCredentials = credentials } = settings;
  const files = teardown.use(new CredentialFiles({ log, clock }));
  // The header lets a server that is overloaded by clients still admit this worker's calls.
  const connect = (address: string, credentials: ClientCredentials): Channel =>
    teardown.use(new Channel(address, { credentials, files, headers: { [WORKER_HEADER]: 'true' } }));
  const channel = connect(settings.remote, credentials);
  // The CAS gets its own connection, so that a lease or a cancellation never queues behind a large transfer.
  const casChannel = connect(settings.casRemote ?? settings.remote, casCredentials);
  const logChannel = settings.logstreamRemote ? connect(settings.logstreamRemote, casCredentials) : casChannel;
  const directory = teardown.use(await openWorkDirectory(settings.workDir, settings.workDirWaitMs ?? 0, log));
  // The umask decides the modes of staged directories, and commands inherit it. Bazel's own sandbox sets this one.
  process.umask(0o022);
  const name = settings.name ?? `${hostname()}-${hash('sha256', directory.path).slice(0, 6)}`;
  const actionDirectories = teardown.use(new ActionDirectories(directory.actions, log));
  // Actions must not be able to read the worker's credential files, or other actions' files in the work directory.
  const secrets = [credentials, casCredentials].flatMap(({ clientKey, tokenFile }) => [
    clientKey ?? [],
    tokenFile ?? [],
  ]);
  const hidden = [...settings.sandbox.hidden, ...secrets.flat(), directory.path];
  const sandbox = await chooseSandbox({ ...settings.sandbox, hidden }, actionDirectories);
  const limiter = teardown.use(
    await openLimiter({
      ...settings.actionLimits,
      slots,
      memory: settings.memory,
      path: directory.actions,
      sandbox,
      actionDirectories,
      oomKills,
      log,
    }),
  );

  const inputCache = await InputCache.open(directory.inputs, settings.cacheSize, limiter.inputSpace);
  const layerProblem = await findLayerProblem(sandbox, actionDirectories);
  const layerCache = layerProblem ? undefined : new LayerCache(directory.layers, inputCache, log);
  limiter.inputSpace.idleInputs = layerCache ?? inputCache;
  const sharing = layerProblem
    ? `each has its own copy of its inputs, because ${layerProblem}`
    : 'they share large inputs through overlay mounts';
  const trees = new InputTreeLoader(limits);
  const resolveImage = await createActionImageResolver({
    ...settings,
    patterns: settings.images,
    workDirectory: directory.path,
    sandbox,
    log,
  });
  const warmPool = teardown.use(new WarmPool<WarmWorkspace>(settings.warm, clock, log));
  const executor = {
    name,
    sandbox,
    actionDirectories,
    inputCache,
    layerCache,
    trees,
    resolveImage,
    inputRoot: settings.sandbox.inputRoot,
    ignoredProperties: settings.ignoredProperties ?? [],
    warmPool,
    limiter,
    limits,
    clock,
  };
  const runner = new LeaseRunner({
    executor,
    channel: casChannel,
    logChannel,
    log,
    compress,
    instance,
    defaultTimeoutMs: limits.actionTimeout,
  });
  const memoryBytes = readMemoryCapacity(settings.memory);
  const properties = getWorkerProperties(settings, sandbox);
  const start = (onJoin: () => void): Bot =>
    new Bot({ channel, instance, id: name, properties, slots, memoryBytes, work: runner.run, onJoin, clock, log });
  const description = [sandbox.description, sharing, limiter.description].join('; ');
  return createWorkerHandle(start, teardown.move(), { name, description });
}

/**
 * Starts a bot, which is the client that takes work from the server, and wraps it as a `Worker`. It takes ownership of
 * `owned`, and disposes of that once the bot has stopped.
 */
export function createWorkerHandle(
  start: (onJoin: () => void) => Bot,
  owned: AsyncDisposable,
  info: Pick<Worker, 'name' | 'description'>,
): Worker {
  let onJoin = (): void => {};
  const joined = new Promise<void>((resolve) => {
    onJoin = resolve;
  });
  const bot = start(onJoin);
  const done = bot.done.finally(() => owned[Symbol.asyncDispose]());
  return {
    ...info,
    joined,
    done,
    drain: () => bot.drain(),
    interrupt: () => bot.interrupt(),
    abandon: () => bot.abandon(),
    [Symbol.asyncDispose]() {
      bot.interrupt();
      return done;
    },
  };
}
