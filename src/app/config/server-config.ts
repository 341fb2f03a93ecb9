import { join } from 'node:path';
import type { WorkerPool } from '../../execution/scheduler/store/demand.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { type ComponentConfig, collectComponents } from '../../lib/yaml/components.ts';
import { toKebabCase } from '../../lib/yaml/kebab-case.ts';
import type { MonitoringSettings } from '../monitoring/bus.ts';
import { findAuditLogDatabase } from './audit-log-database.ts';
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

/** Everything that a server needs to start: its config file, with the flags and defaults applied. */
export interface ServerConfig
  extends ListenConfig,
    Pick<ConfigFile, 'instances' | 'cleanup' | 'dataDir' | 'authorization' | 'serverReflection' | 'fixedFleet'> {
  readonly processes: number;
  readonly source: ConfigSource;
  readonly monitoring: MonitoringSettings | undefined;
  readonly builds: BuildsConfig | undefined;
  /** The part of the config that names the audit log's database, if it has one. */
  readonly auditLogDatabase: object | undefined;
  readonly limits: Limits;
  /** The limits from `--limit` alone. They are kept apart because they also override a scheduler's own keys. */
  readonly flagLimits: Partial<Limits>;
  /** The names or patterns of the platform properties to disregard in actions. */
  readonly ignoredProperties: readonly string[];
  readonly autoscaledPools: readonly WorkerPool[];
  readonly worker: BuiltInWorkerConfig | undefined;
  readonly runner: BuiltInRunnerConfig | undefined;
}

/** The inputs of a config as plain data. With `--processes`, each extra process rebuilds the `ServerConfig` from it. */
export interface ConfigSource {
  readonly text: string;
  readonly flags: ServerFlags;
}

export type BuildsConfig = Partial<NonNullable<ConfigFile['builds']>>;

/** Returns the config of a server that is started with no config file. */
export function configFromFlags(flags: ServerFlags): ServerConfig {
  return configFromSource({ text: formatDefaultConfig(flags), flags });
}

export function configFromSource({ text, flags }: ConfigSource): ServerConfig {
  const { file, problems } = readConfig(text);
  if (!file) throw new KilnError(Code.INVALID_ARGUMENT, problems.map(({ message }) => message).join('; '));
  return resolveServerConfig(file, flags);
}

/** Applies flags to a config file. Throws INVALID_ARGUMENT if they conflict, or if the file cannot start a server. */
export function configFromFile(file: ConfigFile, flags: ServerFlags = {}): ServerConfig {
  for (const [flag, configKey] of Object.entries(NO_CONFIG_FILE_FLAGS)) {
    if (flags[flag as keyof ServerFlags] === undefined) continue;
    throw invalidArgument(`--${toKebabCase(flag)}`, `with a config file, set ${configKey} there`);
  }
  if (file.instances.length + file.cleanup.length === 0) {
    throw invalidArgument('instances', 'the config has no instances and no cleanup entries; add one of either');
  }
  return resolveServerConfig(file, flags);
}

function resolveServerConfig(file: ConfigFile, flags: ServerFlags): ServerConfig {
  const { instances, cleanup, authorization, serverReflection, limiter, maximumConcurrentRpcs } = file;
  const listening = resolveListenConfig(file, flags);
  const dataDir = flags.dataDir ?? file.dataDir;
  const workerDataDir = dataDir ?? defaultDataDir();
  const worker = resolveWorkerConfig(file, flags, { dataDir: workerDataDir, listening });
  const runner = resolveRunnerConfig(file, flags, { dataDir: workerDataDir, listening });
  const builds = applyAuditFlag(resolveBuildsConfig(file, dataDir), flags, instances);
  if (runner && !builds) {
    throw invalidArgument('runner', 'runs are stored as builds, so the config needs `builds` too; add `builds: {}`');
  }
  if (authorization?.oidc && !(builds && listening.http)) {
    throw invalidArgument('authorization.oidc', 'users sign in to the web UI, so the config needs `http` and `builds`');
  }
  // A limiter's default of 0 means that it sets no limit of its own.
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
    auditLogDatabase: findAuditLogDatabase(file, dataDir),
    runner,
    // Only a built-in worker or runner needs a data directory, so only they bring in the default one.
    dataDir: worker || runner ? workerDataDir : dataDir,
    limits: mergeLimits(DEFAULT_LIMITS, { concurrentCalls }, file.limits, flags.limit),
    flagLimits: flags.limit ?? {},
    ignoredProperties: flags.ignoreProperty ?? file.ignoreProperties,
    fixedFleet: file.fixedFleet,
    autoscaledPools: listAutoscaledPools(file),
    worker,
  };
}

function listAutoscaledPools({ autoscaledPools }: ConfigFile): WorkerPool[] {
  const list = (kind: WorkerPool['kind'], names: readonly string[] = []): WorkerPool[] =>
    [...new Set(names)].map((name) => ({ kind, name }));
  return [...list('worker', autoscaledPools?.workers), ...list('runner', autoscaledPools?.runners)];
}

/**
 * Returns the number of processes. Throws if there are several and a component keeps its data in memory, since each
 * process would have its own copy. That is harmless only for a cache in front of something that they share.
 */
function resolveProcessCount({ components, ...file }: ConfigFile, flags: ServerFlags): number {
  const count = flags.processes ?? file.processes;
  const frontCaches = components.flatMap((component) =>
    component.tag.startsWith('with-cache') && 'cache' in component ? [...collectComponents(component.cache)] : [],
  );
  const isPerProcess = (component: ComponentConfig): boolean =>
    /^(lru-|memory-logstream)/.test(component.tag) ||
    // An `!action-cache` service that names no cache has an implicit one in memory.
    (component.tag === 'action-cache' && !('cache' in component && component.cache)) ||
    // With deferred writes, a blob is acknowledged before the shared backend has it.
    ('deferFallbackWrites' in component && component.deferFallbackWrites === true);
  const perProcess =
    count > 1 ? components.find((component) => isPerProcess(component) && !frontCaches.includes(component)) : undefined;
  if (perProcess) {
    throw invalidArgument(
      '--processes',
      `several processes cannot share what a !${perProcess.tag} keeps in memory; use one process, or a shared backend`,
    );
  }
  return count;
}

/** Lets `--audit` override the config's key. Throws if the audit is on, and the server could not run it. */
function applyAuditFlag(
  builds: BuildsConfig | undefined,
  { audit = builds?.audit }: ServerFlags,
  instances: ConfigFile['instances'],
): BuildsConfig | undefined {
  if (audit && !builds) {
    throw invalidArgument(
      '--audit',
      'it samples the actions of builds, so the config needs `builds`; add `builds: {}`',
    );
  }
  if (audit && !instances.some(({ execution, actionCache }) => execution && actionCache)) {
    throw invalidArgument(
      'audit',
      'it runs cached actions on workers, so an instance needs both an !execution and an !action-cache service',
    );
  }
  return builds && { ...builds, audit };
}

/** Returns undefined if builds are off. Builds with no database of their own get a SQLite file in `dataDir`. */
function resolveBuildsConfig(
  { builds, components }: ConfigFile,
  dataDir: string | undefined,
): BuildsConfig | undefined {
  // The `!memory-build-events` service turns builds on, as an empty `builds` section does.
  const section: BuildsConfig | undefined =
    builds ?? (components.some(({ tag }) => tag === 'memory-build-events') ? {} : undefined);
  if (!section || section.sql || section.connectionString || !dataDir) return section;
  return { ...section, connectionString: `sqlite:///${join(dataDir, 'builds.sqlite')}` };
}
