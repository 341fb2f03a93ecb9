import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import type { Property } from '../core/platform.ts';
import { GiB } from '../core/units.ts';
import { type ConfigFile, readConfig } from './config-file.ts';
import { defaultConfigText } from './default-config.ts';
import { type SandboxKind, SERVER_DEFAULTS, type ServerFlags } from './flags.ts';
import { defaultDataDir } from './folders.ts';
import { isLoopback, type ListenAddress, type TcpAddress } from './hosts.ts';
import type { InstanceConfig } from './instances.ts';
import { DEFAULT_LIMITS, type Limits, overriding } from './limits.ts';
import { ANY_INSTANCE } from './schema/file.ts';
import { follow } from './schema/vocabulary.ts';
import type { Part } from './yaml/parts.ts';

/** A whole server, described. */
export interface ServerConfig extends Pick<ConfigFile, 'instances' | 'cleanup' | 'dataDir'> {
  readonly channels: readonly [ListenAddress, ...ListenAddress[]];
  readonly http: { readonly address: TcpAddress; readonly hosts: readonly string[] } | undefined;
  readonly limits: Limits;
  /** Given as flags, so they win over a scheduler's own keys too. */
  readonly forcedLimits: Partial<Limits>;
  readonly worker: BuiltInWorkerConfig | undefined;
}

export interface BuiltInWorkerConfig {
  readonly instance: string;
  readonly slots: number;
  readonly properties: readonly Property[];
  readonly cacheSize: number;
  readonly sandbox: SandboxKind;
  readonly sandboxMounts: readonly string[];
  readonly workDir: string;
  /** What its actions must not see: the config, with its passwords, and all that the server stores. */
  readonly hidden: readonly string[];
}

/** The server that starts when there is no config file. */
export function configFromFlags(given: ServerFlags): ServerConfig {
  const { maxSize: _, ...flags } = checkFlags(given);
  const { file, problems } = readConfig(defaultConfigText(checkFlags(given)));
  if (!file) throw new KilnError(Code.INVALID_ARGUMENT, problems.map(({ message }) => message).join('; '));
  return configFromFile(file, flags);
}

export function configFromFile(file: ConfigFile, given: ServerFlags = {}): ServerConfig {
  const flags = checkFlags(given);
  if (flags.maxSize !== undefined)
    throw invalidArgument('--max-size', "with a config file, set the storage's size there");
  if (file.instances.length + file.cleanup.length === 0) throw invalidArgument('instances', 'the config has none');
  const worker = workerOf(file, flags);
  return {
    channels: channelsOf(file, flags),
    http: httpOf(file, flags),
    instances: file.instances,
    cleanup: file.cleanup,
    dataDir: flags.dataDir ?? file.dataDir ?? (worker && defaultDataDir()),
    limits: overriding(DEFAULT_LIMITS, file.limits, flags.limit),
    forcedLimits: flags.limit ?? {},
    worker,
  };
}

export function checkFlags(flags: ServerFlags): ServerFlags {
  if (flags.host === undefined) return flags;
  const host = flags.host.replace(/^\[(.*)\]$/, '$1');
  if (isLoopback(host) || flags.allowInsecure) return { ...flags, host };
  const danger = 'anyone who can reach it could run commands here and poison the cache';
  throw new KilnError(
    Code.INVALID_ARGUMENT,
    `--host ${host} is not loopback, and ${danger}; add --allow-insecure to accept that`,
  );
}

/** `--host` moves every TCP channel, and `--port` the first. */
function channelsOf({ server = [] }: ConfigFile, flags: ServerFlags): ServerConfig['channels'] {
  const addresses = server.map(follow).map(({ address, port = 0 }): ListenAddress => address ?? { host: '::', port });
  const firstTcp = addresses.find((address) => 'port' in address);
  const [first, ...more] = addresses.map((address) => {
    if (!('port' in address)) return address;
    return {
      host: flags.host ?? address.host,
      port: address === firstTcp ? (flags.port ?? address.port) : address.port,
    };
  });
  if (!first) throw new KilnError(Code.INVALID_ARGUMENT, 'the config has no !channel under server');
  return [first, ...more];
}

function httpOf({ http }: ConfigFile, flags: ServerFlags): ServerConfig['http'] {
  if (http && !('port' in http.address)) throw invalidArgument('http.address', 'it must be HOST:PORT');
  const written = http?.address as TcpAddress | undefined;
  const port = flags.httpPort ?? written?.port;
  const host = flags.host ?? written?.host ?? SERVER_DEFAULTS.host;
  return port === undefined ? undefined : { address: { host, port }, hosts: flags.httpHost ?? http?.hosts ?? [] };
}

function workerOf(file: ConfigFile, flags: ServerFlags): BuiltInWorkerConfig | undefined {
  const { worker, instances } = file;
  const dataDir = flags.dataDir ?? file.dataDir ?? defaultDataDir();
  const slots = flags.slots ?? (worker ? (worker.slots ?? availableParallelism()) : 0);
  if (slots === 0) return undefined;
  const { name } = instances.find(servesWorkers) ?? {};
  if (name === undefined) {
    throw new KilnError(
      Code.INVALID_ARGUMENT,
      'the built-in worker needs an instance that serves bots, !cas and !bytestream',
    );
  }
  return {
    instance: name === ANY_INSTANCE ? '' : name,
    slots,
    properties: flags.platform ?? worker?.platform ?? [],
    cacheSize: worker?.cacheSize ?? 5 * GiB,
    sandbox: flags.sandbox ?? worker?.sandbox ?? 'auto',
    sandboxMounts: flags.sandboxMount ?? worker?.sandboxMounts ?? [],
    workDir: join(dataDir, 'worker'),
    hidden: [dataDir, ...(file.path ? [file.path] : []), ...file.parts.flatMap(storedAt)],
  };
}

function storedAt(part: Part & { path?: string; connectionString?: string }): string[] {
  const database =
    part.connectionString?.startsWith('sqlite:///') && resolve(part.connectionString.slice('sqlite:///'.length));
  return database ? [database, `${database}-wal`] : part.path ? [part.path] : [];
}

function servesWorkers({ execution, cas, byteStream }: InstanceConfig): boolean {
  return Boolean(execution?.endpoints.has('bots') && cas && byteStream?.storage);
}
