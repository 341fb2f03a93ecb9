import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import type { Property } from '../core/platform.ts';
import type { RunnerSettings } from '../runner/runner.ts';
import type { MonitoringSettings } from '../telemetry/bus/bus.ts';
import { keyName } from '../yaml/key-name.ts';
import { type Part, partsWithin } from '../yaml/parts.ts';
import { type ConfigFile, readConfig } from './config-file.ts';
import { defaultConfigText } from './default-config.ts';
import {
  DEFAULT_WORKER_CACHE,
  FILE_MAKING_FLAGS,
  RUNNER_DEFAULTS,
  type SandboxKind,
  type ServerFlags,
  WARM_DEFAULTS,
} from './flags.ts';
import { defaultDataDir } from './folders.ts';
import type { InstanceConfig } from './instances.ts';
import { DEFAULT_LIMITS, type Limits, overriding } from './limits.ts';
import { type Listening, listeningOf } from './listening.ts';
import { type RemoteSettings, sqlitePathOf } from './schema/connections.ts';
import { monitoringSettings } from './schema/monitoring.ts';
import { ANY_INSTANCE } from './schema/names.ts';
import { follow } from './schema/vocabulary.ts';

/** A whole server, described. */
export interface ServerConfig
  extends Listening,
    Pick<ConfigFile, 'instances' | 'cleanup' | 'dataDir' | 'authorization' | 'serverReflection'> {
  readonly processes: number;
  readonly source: ConfigSource;
  readonly monitoring: MonitoringSettings | undefined;
  readonly builds: BuildsConfig | undefined;
  readonly limits: Limits;
  /** Given as flags, so they win over a scheduler's own keys too. */
  readonly forcedLimits: Partial<Limits>;
  readonly worker: BuiltInWorkerConfig | undefined;
  readonly runner: BuiltInRunnerConfig | undefined;
}

/** Plain data, from which another process makes the same config. */
export interface ConfigSource {
  readonly text: string;
  readonly flags: ServerFlags;
}

export type BuildsConfig = Partial<NonNullable<ConfigFile['builds']>>;

export interface BuiltInWorkerConfig {
  readonly instance: string;
  readonly slots: number;
  readonly properties: readonly Property[];
  readonly cacheSize: number;
  readonly sandbox: SandboxKind;
  readonly sandboxMounts: readonly string[];
  readonly images: readonly string[];
  readonly memory: number | undefined;
  readonly warm: { readonly max: number; readonly idleMs: number };
  readonly workDir: string;
  /** What its actions must not see: the config, with its passwords, the server's keys, and all that the server stores. */
  readonly hidden: readonly string[];
}

export type BuiltInRunnerConfig = Omit<RunnerSettings, 'remote' | 'credentials' | 'logSize'>;

/** The server that starts when there is no config file. */
export function configFromFlags(flags: ServerFlags): ServerConfig {
  return configFromSource({ text: defaultConfigText(flags), flags });
}

export function configFromSource({ text, flags }: ConfigSource): ServerConfig {
  const { file, problems } = readConfig(text);
  if (!file) throw new KilnError(Code.INVALID_ARGUMENT, problems.map(({ message }) => message).join('; '));
  return describeServer(file, flags);
}

export function configFromFile(file: ConfigFile, flags: ServerFlags = {}): ServerConfig {
  for (const [flag, place] of Object.entries(FILE_MAKING_FLAGS)) {
    if (flags[flag as keyof ServerFlags] === undefined) continue;
    throw invalidArgument(`--${keyName(flag)}`, `with a config file, set ${place} there`);
  }
  if (file.instances.length + file.cleanup.length === 0) throw invalidArgument('instances', 'the config has none');
  return describeServer(file, flags);
}

function describeServer(file: ConfigFile, flags: ServerFlags): ServerConfig {
  const { instances, cleanup, authorization, serverReflection, limiter, maximumConcurrentRpcs } = file;
  const listening = listeningOf(file, flags);
  const dataDir = flags.dataDir ?? file.dataDir;
  const workerHome = dataDir ?? defaultDataDir();
  const worker = workerOf(file, flags, { dataDir: workerHome, listening });
  const runner = runnerOf(file, flags, { dataDir: workerHome, listening });
  const builds = buildsConfigOf(file, dataDir);
  if (runner && !builds) throw invalidArgument('runner', 'a run is kept as a build, so the config needs `builds` too');
  const concurrentCalls = (limiter && follow(limiter).concurrentRequestLimit) || maximumConcurrentRpcs;
  return {
    ...listening,
    processes: processesOf(file, flags),
    source: { text: file.text, flags },
    instances,
    cleanup,
    authorization,
    serverReflection,
    monitoring: monitoringSettings(file.monitoring),
    builds,
    runner,
    dataDir: worker || runner ? workerHome : dataDir,
    limits: overriding(DEFAULT_LIMITS, { concurrentCalls }, file.limits, flags.limit),
    forcedLimits: flags.limit ?? {},
    worker,
  };
}

/** Each process would have its own of what is kept in memory, which will do only for a cache in front of something shared. */
function processesOf({ parts, ...file }: ConfigFile, flags: ServerFlags): number {
  const count = flags.processes ?? file.processes;
  const inFront = parts.flatMap((part) =>
    part.tag.startsWith('with-cache') && 'cache' in part ? [...partsWithin(part.cache)] : [],
  );
  const isOwn = (part: Part): boolean =>
    /^(lru-|memory-logstream)/.test(part.tag) ||
    (part.tag === 'action-cache' && !('cache' in part && part.cache)) ||
    ('deferFallbackWrites' in part && part.deferFallbackWrites === true);
  const own = count > 1 ? parts.find((part) => isOwn(part) && !inFront.includes(part)) : undefined;
  if (own) throw invalidArgument('--processes', `they cannot share what a !${own.tag} keeps in memory`);
  return count;
}

function buildsConfigOf({ builds, parts }: ConfigFile, dataDir: string | undefined): BuildsConfig | undefined {
  const given: BuildsConfig | undefined =
    builds ?? (parts.some(({ tag }) => tag === 'memory-build-events') ? {} : undefined);
  if (!given || given.sql || given.connectionString || !dataDir) return given;
  return { ...given, connectionString: `sqlite:///${join(dataDir, 'builds.sqlite')}` };
}

/** Where a server keeps its own key for secrets, if its builds are in a SQLite file. */
export function secretKeyBeside(connectionString: string): string | undefined {
  const database = sqlitePathOf(connectionString);
  return database ? `${database}-key` : undefined;
}

function workerOf(
  file: ConfigFile,
  flags: ServerFlags,
  { dataDir, listening }: { dataDir: string; listening: Listening },
): BuiltInWorkerConfig | undefined {
  const { worker } = file;
  const slots = flags.slots ?? (worker ? (worker.slots ?? availableParallelism()) : 0);
  if (slots === 0) return undefined;
  return {
    instance: instanceFor('worker', file),
    slots,
    properties: flags.platform ?? worker?.platform ?? [],
    cacheSize: worker?.cacheSize ?? DEFAULT_WORKER_CACHE,
    sandbox: flags.sandbox ?? worker?.sandbox ?? 'auto',
    sandboxMounts: flags.sandboxMount ?? worker?.sandboxMounts ?? [],
    images: flags.containerImage ?? worker?.containerImages ?? [],
    memory: flags.memory ?? worker?.memory,
    warm: {
      max: flags.maxWarm ?? worker?.maxWarm ?? WARM_DEFAULTS.maxWarm,
      idleMs: flags.warmTimeout ?? worker?.warmTimeout ?? WARM_DEFAULTS.warmTimeout,
    },
    workDir: join(dataDir, 'worker'),
    hidden: [dataDir, ...privatePaths(file, listening)],
  };
}

function runnerOf(
  file: ConfigFile,
  flags: ServerFlags,
  { dataDir, listening }: { dataDir: string; listening: Listening },
): BuiltInRunnerConfig | undefined {
  const { runner } = file;
  const slots = flags.runnerSlots ?? runner?.slots ?? 0;
  if (slots === 0) return undefined;
  return {
    ...{
      ...RUNNER_DEFAULTS,
      ...runner,
      slots,
      instance: instanceFor('runner', file),
      workDir: join(dataDir, 'runner'),
    },
    properties: flags.platform ?? runner?.platform ?? [],
    mounts: flags.sandboxMount ?? runner?.sandboxMounts ?? [],
    hidden: [dataDir, ...privatePaths(file, listening)],
  };
}

function instanceFor(role: 'worker' | 'runner', { instances }: ConfigFile): string {
  const { name } = instances.find(servesWorkers) ?? {};
  if (name !== undefined) return name === ANY_INSTANCE ? '' : name;
  throw new KilnError(
    Code.INVALID_ARGUMENT,
    `the built-in ${role} needs an instance that serves bots, !cas and !bytestream`,
  );
}

function privatePaths(
  { path, parts, instances, authorization, builds }: ConfigFile,
  { channels, http }: Listening,
): string[] {
  const holders: { path?: string; connectionString?: string; credentials?: RemoteSettings['credentials'] }[] = [
    ...(parts as object[]),
    ...instances.map(({ execution }) => execution?.logServer ?? {}),
    authorization?.apiKeys ?? {},
    builds ?? {},
  ];
  const paths = holders.flatMap(({ path, connectionString = '', credentials }) => {
    const database = sqlitePathOf(connectionString);
    return [
      path,
      ...(database ? [database, `${database}-wal`, `${database}-requests`] : []),
      secretKeyBeside(connectionString),
      credentials?.tlsClientKey,
      credentials?.authToken,
    ];
  });
  const keys = [...channels, http].map((listener) => listener?.tls?.key);
  return [path, authorization?.secret, builds?.secretKey, ...keys, ...paths].filter((path) => path !== undefined);
}

function servesWorkers({ execution, cas, byteStream }: InstanceConfig): boolean {
  return Boolean(execution?.endpoints.has('bots') && cas && byteStream?.storage);
}
