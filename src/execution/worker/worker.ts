import { hash } from 'node:crypto';
import { hostname, totalmem } from 'node:os';
import { InputTrees } from '../../cache/trees/input-tree.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { WORKER_HEADER } from '../../protocol/lease-terms.ts';
import { IMAGE, type Property } from '../../protocol/platform.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../transport/grpc/credentials.ts';
import { ActionFolders } from './action-folders.ts';
import { openActionImages } from './action-images.ts';
import { Bot } from './bot.ts';
import { hostProperties } from './host-properties.ts';
import { InputCache } from './input-cache.ts';
import { LeaseRunner } from './lease-runner.ts';
import { type OomCounter, systemOomCounter } from './oom.ts';
import { chooseSandbox, type SandboxOptions } from './sandbox/choose.ts';
import type { Berth } from './warm/berth.ts';
import { type WarmLimits, WarmPool } from './warm/pool.ts';
import { openWorkFolder } from './work-folder.ts';

/** Plain data, so that a server can hand it to its worker's process. */
export interface WorkerSettings {
  readonly remote: string;
  /** The CAS's address, if it is not `remote`. */
  readonly casRemote?: string;
  /** Where log streams are written, if not to the CAS's server. */
  readonly logstreamRemote?: string;
  readonly credentials?: ClientCredentials;
  /** For those two, if they differ. */
  readonly casCredentials?: ClientCredentials;
  readonly instance: string;
  /** Without one, the host's name and a mark of the work folder. */
  readonly name?: string;
  readonly slots: number;
  /** What the estimates of its actions may add up to. Without it, all that the machine has. */
  readonly memory?: number;
  readonly properties: readonly Property[];
  /** The container images that it may pull, as names or patterns. */
  readonly images: readonly string[];
  readonly warm: WarmLimits;
  readonly workDir: string;
  /** How long to wait for another worker to let go of the work folder. */
  readonly workDirWaitMs?: number;
  readonly cacheSize: number;
  readonly compress: boolean;
  readonly sandbox: SandboxOptions;
  readonly limits: TreeLimits & { readonly actionTimeout: number };
}

export interface WorkerSurroundings {
  readonly log: Logger;
  readonly clock?: Clock;
  readonly oomKills?: OomCounter;
}

export interface Worker extends Pick<Bot, 'drain' | 'interrupt' | 'abandon'>, AsyncDisposable {
  readonly name: string;
  /** How it confines what it runs. */
  readonly description: string;
  /** Resolves when it first has a session. */
  readonly joined: Promise<void>;
  /** Settles when it has left and cleaned up. */
  readonly done: Promise<void>;
}

export async function startWorker(settings: WorkerSettings, surroundings: WorkerSurroundings): Promise<Worker> {
  const { instance, slots, limits, compress } = settings;
  const { log, clock = systemClock, oomKills = systemOomCounter() } = surroundings;
  await using teardown = new Teardown();
  const { credentials = {}, casCredentials = credentials } = settings;
  const connect = (address: string, credentials: ClientCredentials): Channel =>
    teardown.use(new Channel(address, { credentials, headers: { [WORKER_HEADER]: 'true' } }));
  const channel = connect(settings.remote, credentials);
  // A connection of its own, so that a lease or a cancellation never queues behind a large transfer.
  const casChannel = connect(settings.casRemote ?? settings.remote, casCredentials);
  const logChannel = settings.logstreamRemote ? connect(settings.logstreamRemote, casCredentials) : casChannel;
  const folder = teardown.use(await openWorkFolder(settings.workDir, settings.workDirWaitMs ?? 0, log));
  const name = settings.name ?? `${hostname()}-${hash('sha256', folder.path).slice(0, 6)}`;
  const folders = new ActionFolders(folder.actions, log);
  const secrets = [credentials, casCredentials].flatMap(({ clientKey, tokenFile }) => [
    clientKey ?? [],
    tokenFile ?? [],
  ]);
  const hidden = [...settings.sandbox.hidden, ...secrets.flat(), folder.path];
  const sandbox = await chooseSandbox({ ...settings.sandbox, hidden }, folders);

  const cache = new InputCache(folder.inputs, settings.cacheSize);
  const trees = new InputTrees(limits);
  const images = await openActionImages({
    ...settings,
    patterns: settings.images,
    workFolder: folder.path,
    sandbox,
    log,
  });
  const pool = teardown.use(new WarmPool<Berth>(settings.warm, clock, log));
  const executor = { name, sandbox, folders, cache, trees, images, pool, oomKills, limits, clock };
  const runner = new LeaseRunner({
    executor,
    channel: casChannel,
    logChannel,
    log,
    compress,
    instance,
    defaultTimeoutMs: limits.actionTimeout,
  });
  const properties = hostProperties([
    ...settings.properties,
    ...settings.images.map((image): Property => [IMAGE, image]),
  ]);
  const memoryBytes = settings.memory ?? Math.min(totalmem(), process.constrainedMemory() || totalmem());
  const start = (onJoin: () => void): Bot =>
    new Bot({ channel, instance, id: name, properties, slots, memoryBytes, work: runner.run, onJoin, clock, log });
  return workerOver(start, teardown.move(), { name, description: sandbox.description });
}

/** `owned` is disposed of once the bot has left. */
export function workerOver(
  start: (onJoin: () => void) => Bot,
  owned: AsyncDisposable,
  facts: Pick<Worker, 'name' | 'description'>,
): Worker {
  let onJoin = (): void => {};
  const joined = new Promise<void>((resolve) => {
    onJoin = resolve;
  });
  const bot = start(onJoin);
  const done = bot.done.finally(() => owned[Symbol.asyncDispose]());
  return {
    ...facts,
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
