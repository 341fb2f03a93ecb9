import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import type { RunnerSettings } from '../../ci/runner/runner.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Property } from '../../protocol/platform.ts';
import type { ConfigFile } from './config-file.ts';
import { DEFAULT_WORKER_CACHE, RUNNER_DEFAULTS, type SandboxKind, type ServerFlags, WARM_DEFAULTS } from './flags.ts';
import type { InstanceConfig } from './instances.ts';
import type { Listening } from './listening.ts';
import { type RemoteSettings, secretKeyBeside, sqlitePathOf } from './schema/connections.ts';
import { ANY_INSTANCE } from './schema/names.ts';

/* The worker and the runner that a server starts for itself, described. */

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

export function workerOf(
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

export function runnerOf(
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
