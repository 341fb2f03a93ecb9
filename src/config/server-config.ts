import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { Code, KilnError } from '../core/errors.ts';
import type { Property } from '../core/platform.ts';
import { GiB } from '../core/units.ts';
import { defaultDataDir } from './folders.ts';
import { isLoopback } from './hosts.ts';
import { DEFAULT_LIMITS, type Limits } from './limits.ts';

export const SANDBOX_KINDS = ['auto', 'bubblewrap', 'none'] as const;
export type SandboxKind = (typeof SANDBOX_KINDS)[number];

/** What `kiln server start` takes. Everything has a default. */
export interface ServerFlags {
  host?: string;
  port?: number;
  httpPort?: number;
  httpHost?: string[];
  dataDir?: string;
  maxSize?: number;
  slots?: number;
  platform?: Property[];
  sandbox?: SandboxKind;
  sandboxMount?: string[];
  allowInsecure?: boolean;
  limit?: Partial<Limits>;
}

/** A whole server, described. */
export interface ServerConfig {
  readonly host: string;
  /** 0 takes any free port. */
  readonly grpcPort: number;
  readonly httpPort: number;
  /** Names by which browsers may reach the HTTP port, besides this machine's own. */
  readonly httpHosts: readonly string[];
  readonly dataDir: string;
  readonly maxSize: number;
  readonly limits: Limits;
  readonly worker: BuiltInWorkerConfig | undefined;
}

export interface BuiltInWorkerConfig {
  readonly slots: number;
  readonly properties: readonly Property[];
  readonly cacheSize: number;
  readonly sandbox: SandboxKind;
  readonly sandboxMounts: readonly string[];
}

export const SERVER_DEFAULTS = { host: '127.0.0.1', port: 50051, httpPort: 8080, maxSize: 10 * GiB } as const;

export function configFromFlags(flags: ServerFlags): ServerConfig {
  const { maxSize = SERVER_DEFAULTS.maxSize, slots = availableParallelism() } = flags;
  const host = (flags.host ?? SERVER_DEFAULTS.host).replace(/^\[(.*)\]$/, '$1');
  if (!isLoopback(host) && !flags.allowInsecure) {
    const danger = 'anyone who can reach it could run commands here and poison the cache';
    throw new KilnError(
      Code.INVALID_ARGUMENT,
      `--host ${host} is not loopback, and ${danger}; add --allow-insecure to accept that`,
    );
  }
  const limits = { ...DEFAULT_LIMITS, ...flags.limit };
  const worker = {
    slots,
    properties: flags.platform ?? [],
    cacheSize: Math.floor(maxSize / 4),
    sandbox: flags.sandbox ?? 'auto',
    sandboxMounts: flags.sandboxMount ?? [],
  };
  return {
    host,
    grpcPort: flags.port ?? SERVER_DEFAULTS.port,
    httpPort: flags.httpPort ?? SERVER_DEFAULTS.httpPort,
    httpHosts: flags.httpHost ?? [],
    dataDir: resolve(flags.dataDir ?? defaultDataDir()),
    maxSize,
    limits: { ...limits, blobSize: Math.min(limits.blobSize, Math.floor(maxSize / 2)) },
    worker: slots > 0 ? worker : undefined,
  };
}
