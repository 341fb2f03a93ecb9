import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import type { RunnerSettings } from '../../ci/runner/runner.ts';
import { checkReservation, type WorkerOffer } from '../../execution/worker/host-properties.ts';
import type { ActionLimitSettings } from '../../execution/worker/limits/action-limits.ts';
import { parsePostgresUrl } from '../../lib/db/postgres/url.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { ConfigFile } from './config-file.ts';
import {
  DEFAULT_WORKER_CACHE_SIZE,
  RUNNER_DEFAULTS,
  resolveActionLimits,
  type SandboxKind,
  type ServerFlags,
  WARM_DEFAULTS,
} from './flags.ts';
import type { InstanceConfig } from './instances.ts';
import type { ListenConfig } from './listen-config.ts';
import { defaultSecretKeyPath, parseSqlitePath, type RemoteSettings, type SqlSettings } from './schema/connections.ts';
import { ANY_INSTANCE } from './schema/names.ts';
import type { RedisSettings } from './schema/redis.ts';

/*
 * Resolves the settings of the worker and the runner that a server starts for itself. A worker runs single actions, and
 * a runner runs whole CI builds. Flags override the config file.
 */

export interface BuiltInWorkerConfig extends WorkerOffer {
  readonly instance: string;
  readonly slots: number;
  /** The maximum size of the worker's input cache, in bytes. */
  readonly cacheSize: number;
  readonly sandbox: SandboxKind;
  readonly sandboxMounts: readonly string[];
  readonly allowedSyscalls: readonly string[];
  readonly inputRoot: string | undefined;
  /** The bytes that the running actions may use together. The default is all available memory. */
  readonly memory: number | undefined;
  readonly actionLimits: ActionLimitSettings;
  /** How many idle persistent workers and recycled workspaces to keep between them, and for how long. */
  readonly warm: { readonly max: number; readonly idleMs: number };
  readonly workDir: string;
  /** Paths that the sandbox hides from actions: the config with its passwords, the server's keys and its data. */
  readonly hidden: readonly string[];
}

export type BuiltInRunnerConfig = Omit<RunnerSettings, 'remote' | 'credentials' | 'logSize'>;

/** Returns undefined if the server has no built-in worker. */
export function resolveWorkerConfig(
  file: ConfigFile,
  flags: ServerFlags,
  { dataDir, listening }: { dataDir: string; listening: ListenConfig },
): BuiltInWorkerConfig | undefined {
  const { worker } = file;
  const slotsInFile = worker ? (worker.slots ?? availableParallelism()) : 0;
  const slots = flags.slots ?? slotsInFile;
  if (slots === 0) return undefined;
  const properties = flags.platform ?? worker?.platform ?? [];
  const reserved = flags.reserved ?? worker?.reserved;
  checkReservation({ properties, reserved });
  return {
    instance: findWorkerInstance('worker', file),
    slots,
    properties,
    reserved,
    ignoredProperties: flags.ignoreProperty ?? file.ignoreProperties,
    cacheSize: worker?.cacheSize ?? DEFAULT_WORKER_CACHE_SIZE,
    sandbox: flags.sandbox ?? worker?.sandbox ?? 'auto',
    sandboxMounts: flags.sandboxMount ?? worker?.sandboxMounts ?? [],
    allowedSyscalls: flags.sandboxAllowSyscall ?? worker?.sandboxAllowedSyscalls ?? [],
    inputRoot: flags.inputRoot ?? worker?.inputRoot,
    images: flags.containerImage ?? worker?.containerImages ?? [],
    memory: flags.memory ?? worker?.memory,
    actionLimits: resolveActionLimits(flags, worker),
    warm: {
      max: flags.maxWarm ?? worker?.maxWarm ?? WARM_DEFAULTS.maxWarm,
      idleMs: flags.warmTimeout ?? worker?.warmTimeout ?? WARM_DEFAULTS.warmTimeout,
    },
    workDir: join(dataDir, 'worker'),
    hidden: [dataDir, ...collectPrivatePaths(file, listening)],
  };
}

/** Returns undefined if the server has no built-in runner. */
export function resolveRunnerConfig(
  file: ConfigFile,
  flags: ServerFlags,
  { dataDir, listening }: { dataDir: string; listening: ListenConfig },
): BuiltInRunnerConfig | undefined {
  const { runner } = file;
  const slots = flags.runnerSlots ?? runner?.slots ?? 0;
  if (slots === 0) return undefined;
  return {
    ...RUNNER_DEFAULTS,
    ...runner,
    slots,
    instance: findWorkerInstance('runner', file),
    workDir: join(dataDir, 'runner'),
    properties: flags.platform ?? runner?.platform ?? [],
    mounts: flags.sandboxMount ?? runner?.sandboxMounts ?? [],
    allowedSyscalls: flags.sandboxAllowSyscall ?? runner?.sandboxAllowedSyscalls ?? [],
    hidden: [dataDir, ...collectPrivatePaths(file, listening)],
  };
}

/** Returns the name of the first instance that serves workers. For the wildcard `*`, it is the empty name. */
function findWorkerInstance(role: 'worker' | 'runner', { instances }: ConfigFile): string {
  const { name } = instances.find(servesWorkers) ?? {};
  if (name !== undefined) return name === ANY_INSTANCE ? '' : name;
  throw new KilnError(
    Code.INVALID_ARGUMENT,
    `the built-in ${role} needs an instance that serves bots, !cas and !bytestream; add them to one, or set its slots to 0`,
  );
}

/** Returns every path in the config that holds a secret or stored data. */
function collectPrivatePaths(
  { path, components, instances, authorization, builds }: ConfigFile,
  { channels, http }: ListenConfig,
): string[] {
  const sections: {
    path?: string;
    connectionString?: string;
    connectArgs?: SqlSettings['connectArgs'];
    credentials?: RemoteSettings['credentials'];
    sentinelCredentials?: RedisSettings['sentinelCredentials'];
  }[] = [
    ...(components as object[]),
    ...instances.map(({ execution }) => execution?.logServer ?? {}),
    authorization?.apiKeys ?? {},
    builds ?? {},
  ];
  const paths = sections.flatMap(
    ({ path, connectionString = '', connectArgs = [], credentials, sentinelCredentials }) => {
      const database = parseSqlitePath(connectionString);
      return [
        path,
        // Beside a database are SQLite's write-ahead log, and Kiln's logs of the cache calls that running builds made.
        ...(database ? [database, `${database}-wal`, `${database}-requests`] : []),
        defaultSecretKeyPath(connectionString),
        credentials?.tlsClientKey,
        sentinelCredentials?.tlsClientKey,
        connectionString.startsWith('postgresql:') ? parsePostgresUrl(connectionString).tls.key : undefined,
        new Map(connectArgs).get('sslkey'),
        credentials?.authToken,
      ];
    },
  );
  const keys = [...channels, http].map((listener) => listener?.tls?.key);
  return [
    path,
    authorization?.secret,
    authorization?.oidc?.clientSecretFile,
    builds?.secretKey,
    ...keys,
    ...paths,
  ].filter((path) => path !== undefined);
}

function servesWorkers({ execution, cas, byteStream }: InstanceConfig): boolean {
  return Boolean(execution?.endpoints.has('bots') && cas && byteStream?.storage);
}
