import { join } from 'node:path';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { type ComponentConfig, collectComponents } from '../../lib/yaml/components.ts';
import { toKebabCase } from '../../lib/yaml/kebab-case.ts';
import type { MonitoringSettings } from '../monitoring/bus.ts';
import {
  type BuiltInRunnerConfig,
  type BuiltInWorkerConfig,
  resolveRunnerConfig,
  resolveWorkerConfig,
} from './built-ins.ts';
import { type ConfigFile, readConfig } from './config-file.ts';
import { formatDefaultConfig } from './default-config.ts';
import { NO_CONFIG_FILE_FLAGS, type ServerFlags } from './flags.ts';
import { DEFAULT_LIMITS, type Limits, mergeLimits } from './limits.ts';
import { type ListenConfig, resolveListenConfig } from './listen-config.ts';
import { defaultDataDir } from './paths.ts';
import { toMonitoringSettings } from './schema/monitoring.ts';
import { deref } from './schema/tags.ts';

/** A whole server, described. */
export interface ServerConfig
  extends ListenConfig,
    Pick<ConfigFile, 'instances' | 'cleanup' | 'dataDir' | 'authorization' | 'serverReflection'> {
  readonly processes: number;
  readonly source: ConfigSource;
  readonly monitoring: MonitoringSettings | undefined;
  readonly builds: BuildsConfig | undefined;
  readonly limits: Limits;
  /** Given as flags, so they win over a scheduler's own keys too. */
  readonly flagLimits: Partial<Limits>;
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
  return configFromSource({ text: formatDefaultConfig(flags), flags });
}

export function configFromSource({ text, flags }: ConfigSource): ServerConfig {
  const { file, problems } = readConfig(text);
  if (!file) throw new KilnError(Code.INVALID_ARGUMENT, problems.map(({ message }) => message).join('; '));
  return resolveServerConfig(file, flags);
}

export function configFromFile(file: ConfigFile, flags: ServerFlags = {}): ServerConfig {
  for (const [flag, configKey] of Object.entries(NO_CONFIG_FILE_FLAGS)) {
    if (flags[flag as keyof ServerFlags] === undefined) continue;
    throw invalidArgument(`--${toKebabCase(flag)}`, `with a config file, set ${configKey} there`);
  }
  if (file.instances.length + file.cleanup.length === 0) throw invalidArgument('instances', 'the config has none');
  return resolveServerConfig(file, flags);
}

function resolveServerConfig(file: ConfigFile, flags: ServerFlags): ServerConfig {
  const { instances, cleanup, authorization, serverReflection, limiter, maximumConcurrentRpcs } = file;
  const listening = resolveListenConfig(file, flags);
  const dataDir = flags.dataDir ?? file.dataDir;
  const workerDataDir = dataDir ?? defaultDataDir();
  const worker = resolveWorkerConfig(file, flags, { dataDir: workerDataDir, listening });
  const runner = resolveRunnerConfig(file, flags, { dataDir: workerDataDir, listening });
  const builds = resolveBuildsConfig(file, dataDir);
  if (runner && !builds) throw invalidArgument('runner', 'a run is kept as a build, so the config needs `builds` too');
  const concurrentCalls = (limiter && deref(limiter).concurrentRequestLimit) || maximumConcurrentRpcs;
  return {
    ...listening,
    processes: resolveProcessCount(file, flags),
    source: { text: file.text, flags },
    instances,
    cleanup,
    authorization,
    serverReflection,
    monitoring: toMonitoringSettings(file.monitoring),
    builds,
    runner,
    dataDir: worker || runner ? workerDataDir : dataDir,
    limits: mergeLimits(DEFAULT_LIMITS, { concurrentCalls }, file.limits, flags.limit),
    flagLimits: flags.limit ?? {},
    worker,
  };
}

/** Each process would have its own of what is kept in memory, which will do only for a cache in front of something shared. */
function resolveProcessCount({ components, ...file }: ConfigFile, flags: ServerFlags): number {
  const count = flags.processes ?? file.processes;
  const frontCaches = components.flatMap((component) =>
    component.tag.startsWith('with-cache') && 'cache' in component ? [...collectComponents(component.cache)] : [],
  );
  const isPerProcess = (component: ComponentConfig): boolean =>
    /^(lru-|memory-logstream)/.test(component.tag) ||
    (component.tag === 'action-cache' && !('cache' in component && component.cache)) ||
    ('deferFallbackWrites' in component && component.deferFallbackWrites === true);
  const perProcess =
    count > 1 ? components.find((component) => isPerProcess(component) && !frontCaches.includes(component)) : undefined;
  if (perProcess) throw invalidArgument('--processes', `they cannot share what a !${perProcess.tag} keeps in memory`);
  return count;
}

function resolveBuildsConfig(
  { builds, components }: ConfigFile,
  dataDir: string | undefined,
): BuildsConfig | undefined {
  const section: BuildsConfig | undefined =
    builds ?? (components.some(({ tag }) => tag === 'memory-build-events') ? {} : undefined);
  if (!section || section.sql || section.connectionString || !dataDir) return section;
  return { ...section, connectionString: `sqlite:///${join(dataDir, 'builds.sqlite')}` };
}
