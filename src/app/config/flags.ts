import type { ActionLimitSettings } from '../../execution/worker/limits/action-limits.ts';
import { GiB, MINUTE } from '../../lib/units.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { Role } from '../../transport/auth/roles.ts';
import type { Limits } from './limits.ts';
import { OIDC_FLAG_KEYS, type OidcFlags } from './oidc-flags.ts';

export const SANDBOX_KINDS = ['auto', 'bubblewrap', 'none'] as const;
export type SandboxKind = (typeof SANDBOX_KINDS)[number];

/* The flags and defaults that the CLI shares with the config. Sizes are in bytes, and durations in milliseconds. */

/** The flags of `kiln worker` that `kiln server start` also accepts, for its built-in worker. */
export interface WorkerFlags extends ActionLimitSettings {
  platform?: PlatformProperty[];
  ignoreProperty?: string[];
  reserved?: boolean;
  sandbox?: SandboxKind;
  sandboxMount?: string[];
  sandboxAllowSyscall?: string[];
  inputRoot?: string;
  containerImage?: string[];
  /** The memory that the running actions may use together. */
  memory?: number;
  maxWarm?: number;
  warmTimeout?: number;
}

/** The flags of `kiln server start`. A flag that is given overrides the config file. */
export interface ServerFlags extends WorkerFlags, OidcFlags {
  host?: string;
  port?: number;
  httpPort?: number;
  httpHost?: string[];
  publicUrl?: string;
  publicGrpcUrl?: string;
  dataDir?: string;
  maxSize?: number;
  processes?: number;
  slots?: number;
  runnerSlots?: number;
  /** The percentage of cached actions to audit. */
  audit?: number;
  allowInsecure?: boolean;
  auth?: boolean;
  anonymousRole?: Role;
  tlsCert?: string;
  tlsKey?: string;
  tlsClientCa?: string;
  fetchHost?: string[];
  fetchNetwork?: string[];
  limit?: Partial<Limits>;
}

export const SERVER_DEFAULTS = { host: '127.0.0.1', port: 50051, httpPort: 8080, maxSize: 10 * GiB } as const;

export const MAX_PROCESSES = 64;

export const DEFAULT_WORKER_CACHE_SIZE = 5 * GiB;

/** How many idle persistent workers and reusable action directories a worker keeps, and for how long. */
export const WARM_DEFAULTS = { maxWarm: 4, warmTimeout: 10 * MINUTE } as const;

/** The defaults of a runner, which runs whole CI builds. Each key is described in schema/file.ts. */
export const RUNNER_DEFAULTS = {
  slots: 1,
  workspaces: 'auto',
  vmAccelerator: 'auto',
  cacheSize: 20 * GiB,
  maxWorkspaces: 4,
  liveWorkspaces: 4,
  liveTimeout: 30 * MINUTE,
  allowUntrusted: false,
  shareGitCredentials: false,
} as const;

/**
 * Flags that only shape the default config, and so are refused together with a config file. Each value says what to set
 * in the file instead.
 */
export const NO_CONFIG_FILE_FLAGS = {
  maxSize: "the storage's size",
  auth: 'authorization',
  anonymousRole: 'authorization.anonymous-role',
  ...OIDC_FLAG_KEYS,
  tlsCert: "the channel's credentials",
  tlsKey: "the channel's credentials",
  tlsClientCa: "the channel's credentials",
  fetchHost: 'the allowed-hosts of !remote-asset',
  fetchNetwork: 'the allowed-networks of !remote-asset',
} satisfies Partial<Record<keyof ServerFlags, string>>;

export const CGROUP_MODES = ['auto', 'off'] as const;
/** A sandbox and a shell need a few processes before the command has started any. */
export const PROCESS_LIMIT_RANGE = [8, 4_194_304] as const;

/** Picks the limits on each action from a worker's flags, or else from its section of the config file. */
export function resolveActionLimits(flags: ActionLimitSettings, file: ActionLimitSettings = {}): ActionLimitSettings {
  return {
    memoryLimit: flags.memoryLimit ?? file.memoryLimit,
    diskLimit: flags.diskLimit ?? file.diskLimit,
    processLimit: flags.processLimit ?? file.processLimit,
    cgroups: flags.cgroups ?? file.cgroups ?? 'auto',
  };
}
