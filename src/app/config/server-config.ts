import { join } from 'node:path';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { keyName } from '../../lib/yaml/key-name.ts';
import { type Part, partsWithin } from '../../lib/yaml/parts.ts';
import type { MonitoringSettings } from '../monitoring/bus.ts';
import { type BuiltInRunnerConfig, type BuiltInWorkerConfig, runnerOf, workerOf } from './built-ins.ts';
import { type ConfigFile, readConfig } from './config-file.ts';
import { defaultConfigText } from './default-config.ts';
import { FILE_MAKING_FLAGS, type ServerFlags } from './flags.ts';
import { defaultDataDir } from './folders.ts';
import { DEFAULT_LIMITS, type Limits, overriding } from './limits.ts';
import { type Listening, listeningOf } from './listening.ts';
import { monitoringSettings } from './schema/monitoring.ts';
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
