import { ESTIMATE_PROPERTIES } from './estimates.ts';
import {
  BLOCK_NETWORK_PROPERTY,
  DOCKER_USER_PROPERTIES,
  IMAGE_PROPERTY,
  matchesPattern,
  type PlatformProperty,
  SANDBOX_PROPERTIES,
  SCOPE_PROPERTY,
  WORKER_SETTINGS,
} from './platform.ts';
import { parseDockerUser } from './sandbox-settings.ts';

/*
 * The platform properties that repositories write for other servers, and what Kiln does with each. The table in
 * docs/execution.md states the same. A known property is recognised in any case. Any other property selects workers,
 * and is compared exactly.
 */

interface KnownProperty {
  /** The name that Kiln uses, followed by its aliases. */
  readonly names: readonly [string, ...string[]];
  /**
   * A `matched` property selects the workers that offer it. A `setting` tells any worker how to run the action. An
   * `ignored` property selects workers only in a fleet that offers it: see `isRoutedBy`.
   */
  readonly use: 'matched' | 'setting' | 'ignored';
  /** Values that mean the same, in lower case. The first of each group stands for the others. */
  readonly synonyms?: readonly (readonly string[])[];
  /** Values that ask only for what every worker gives, in lower case. A comma-separated list may combine them. */
  readonly satisfied?: readonly string[];
  /** The value of a worker that does not offer the property. */
  readonly fallback?: string;
  /** Whether a value that a worker offers covers a different value that a job asks for. */
  readonly covers?: (offered: string, value: string) => boolean;
  readonly isCaseSensitive?: true;
}

export const POOL_PROPERTY = 'Pool';

const ANY_USER_ID = 'kiln.any-id';
const ANY_VALUE = 'kiln.any';

/** A worker offers these properties if its sandbox can run a command as any user. */
export const USER_PROPERTIES: readonly PlatformProperty[] = [
  [DOCKER_USER_PROPERTIES.user, ANY_USER_ID],
  [DOCKER_USER_PROPERTIES.asRoot, 'true'],
  [SANDBOX_PROPERTIES.uid, ANY_VALUE],
  [SANDBOX_PROPERTIES.gid, ANY_VALUE],
];

/** A worker offers these properties if its sandbox gives a command a file system and a network of its own. */
export const ISOLATION_PROPERTIES: readonly PlatformProperty[] = [
  [SANDBOX_PROPERTIES.inputRoot, ANY_VALUE],
  [BLOCK_NETWORK_PROPERTY, 'true'],
];

/** These properties ask for a privileged container, or for a Docker daemon. */
export const PRIVILEGE_PROPERTIES: readonly string[] = [
  'dockerPrivileged',
  'dockerSiblingContainers',
  'init-dockerd',
  'enable-dockerd-tcp',
];

/** The worker that gets the action checks the value, and says what is wrong with it. */
const SANDBOX_SETTING = {
  use: 'matched',
  isCaseSensitive: true,
  covers: (offered: string) => offered === ANY_VALUE,
} as const;

export const KNOWN_PROPERTIES: readonly KnownProperty[] = [
  ...WORKER_SETTINGS.map((name): KnownProperty => ({ names: [name], use: 'setting' })),
  // These entries repeat a setting to give it aliases, which are Buildfarm's.
  { names: ['EstimatedCPU', 'min-cores', 'cores'], use: 'setting' },
  { names: ['EstimatedMemory', 'min-mem'], use: 'setting' },

  { names: ['OSFamily'], use: 'matched', synonyms: [['macos', 'darwin', 'osx']] },
  {
    names: ['ISA', 'Arch'],
    use: 'matched',
    synonyms: [
      ['x86-64', 'x86_64', 'amd64', 'x64'],
      ['arm-a64', 'aarch64', 'arm64'],
    ],
  },
  { names: [POOL_PROPERTY], use: 'matched', fallback: 'default' },
  { names: [IMAGE_PROPERTY], use: 'matched', satisfied: ['none'], covers: matchesPattern, isCaseSensitive: true },
  { names: [SANDBOX_PROPERTIES.inputRoot, 'InputRootAbsolutePath'], ...SANDBOX_SETTING },
  { names: [SANDBOX_PROPERTIES.uid], ...SANDBOX_SETTING },
  { names: [SANDBOX_PROPERTIES.gid], ...SANDBOX_SETTING },

  // A test that lacks a privilege may skip its cases and pass, and that result would be cached. A privilege must
  // therefore be offered. Sanitizers ask for SYS_PTRACE to trace their own threads, which needs no capability here.
  { names: ['dockerAddCapabilities'], use: 'matched', satisfied: ['sys_ptrace', 'cap_sys_ptrace'] },
  {
    names: [DOCKER_USER_PROPERTIES.user],
    use: 'matched',
    isCaseSensitive: true,
    covers: (offered, value) => offered === ANY_USER_ID && parseDockerUser(value) !== undefined,
  },
  ...[DOCKER_USER_PROPERTIES.asRoot, BLOCK_NETWORK_PROPERTY, ...PRIVILEGE_PROPERTIES].map(
    (name): KnownProperty => ({ names: [name], use: 'matched', satisfied: ['false', '0'], synonyms: [['true', '1']] }),
  ),
  // One container runtime is as good as another. A microVM or gVisor is another kernel, so it must be offered.
  { names: ['workload-isolation-type'], use: 'matched', satisfied: ['oci', 'docker', 'podman', 'sandbox', 'none'] },
  { names: ['dockerRuntime'], use: 'matched', satisfied: ['runc'] },

  ...[
    // This is part of the action's digest, which is all that it takes to separate cache entries.
    'cache-silo-key',
    // These choose among a provider's machines, or say how much of one to set aside.
    'use-self-hosted-executors',
    'gceMachineType',
    'label:action_default',
    'label:action_large',
    'EstimatedFreeDiskBytes',
    'max-cores',
    'max-mem',
    'shm-size',
    'dockerShmSize',
    // These allow a container to be reused. A fresh one is always right.
    'dockerReuse',
    'runner-recycling-key',
    'runner-recycling-max-wait',
    // These ask for what the sandbox does anyway. A worker without one isolates no action, whatever it asks for.
    'dockerInit',
    'dockerDropCapabilities',
    'nonroot-workspace',
    'sandboxAllowed',
    'linux-sandbox',
    'tmpfs',
    // These affect only actions that time out, which are never cached.
    'default-timeout',
    'termination-grace-period',
    // A worker pulls images with its own logins.
    'container-registry-username',
    'container-registry-password',
  ].map((name): KnownProperty => ({ names: [name], use: 'ignored' })),
];

const KNOWN_BY_NAME = new Map(
  KNOWN_PROPERTIES.flatMap((known) => known.names.map((name) => [name.toLowerCase(), known])),
);

function findKnownProperty(name: string): KnownProperty | undefined {
  return KNOWN_BY_NAME.get(name.toLowerCase());
}

/** Returns the name that Kiln uses for a property, such as `ISA` for `arch`. */
export function normalizePropertyName(name: string): string {
  return findKnownProperty(name)?.names[0] ?? name;
}

/** Returns a property in the one spelling that is compared, such as `ISA=x86-64` for `Arch=AMD64`. */
export function normalizeProperty(property: PlatformProperty): PlatformProperty {
  const [name, value] = property;
  const known = findKnownProperty(name);
  if (!known) return property;
  if (known.use !== 'matched' || known.isCaseSensitive) return [known.names[0], value];
  const folded = value.toLowerCase();
  return [known.names[0], known.synonyms?.find((group) => group.includes(folded))?.[0] ?? folded];
}

export function isPoolProperty([name]: PlatformProperty): boolean {
  return normalizePropertyName(name) === POOL_PROPERTY;
}

/** Whether only some workers can run an action that has this property. An empty value is the same as no property. */
export function selectsWorkers([name, value]: PlatformProperty): boolean {
  if (value === '') return false;
  const known = findKnownProperty(name);
  if (!known) return true;
  const isSatisfied = (item: string): boolean => known.satisfied?.includes(item.trim().toLowerCase()) ?? false;
  return known.use === 'matched' && !value.split(',').every(isSatisfied);
}

/** Whether a worker has a property, given its values for that name. Both sides must be normalized. */
export function isOffered([name, value]: PlatformProperty, offered: readonly string[]): boolean {
  if (offered.includes(value)) return true;
  const known = findKnownProperty(name);
  if (offered.length === 0) return value === known?.fallback;
  return offered.some((other) => known?.covers?.(other, value));
}

/**
 * Whether a property that does not select workers by itself must be matched even so, given a worker's values for its
 * name. An operator who starts a worker with such a property uses it to route jobs. Both sides must be normalized.
 */
export function isRoutedBy([name, value]: PlatformProperty, offered: readonly string[]): boolean {
  return findKnownProperty(name)?.use === 'ignored' ? offered.length > 0 : offered.includes(value);
}

/** Whether a name is another spelling of one that Kiln uses. */
export function isAlias(name: string): boolean {
  return normalizePropertyName(name) !== name;
}

/** Whether one of `patterns`, which come from `--ignore-property`, covers a property's name in any of its spellings. */
export function isIgnoredProperty(name: string, patterns: readonly string[]): boolean {
  return patterns.some(
    (pattern) => matchesPattern(pattern, name) || normalizePropertyName(pattern) === normalizePropertyName(name),
  );
}

/** The properties that are not read as settings. */
export interface UnreadProperties {
  /** The names or patterns from `--ignore-property`, which cover every spelling. */
  readonly ignored: readonly string[];
  /** The aliases that a property set lists as wildcards. Each covers only its own spelling. */
  readonly aliases: readonly string[];
}

/** Returns the properties that are neither unread nor empty, under the names by which settings are looked up. */
export function readSettings(
  platform: readonly PlatformProperty[],
  { ignored, aliases }: UnreadProperties,
): PlatformProperty[] {
  // Buildfarm takes `min-cores=0` for no minimum.
  const isZeroEstimate = (name: string, value: string): boolean =>
    value === '0' && isAlias(name) && ESTIMATE_PROPERTIES.some((other) => other === normalizePropertyName(name));
  return platform
    .filter(([name, value]) => value !== '' && !isZeroEstimate(name, value))
    .filter(([name]) => name === SCOPE_PROPERTY || (!aliases.includes(name) && !isIgnoredProperty(name, ignored)))
    .map(([name, value]) => [normalizePropertyName(name), value]);
}
