import { errorMessage, invalidArgument, quote } from '../lib/errors.ts';
import { GiB, MiB, parseDuration, parseSize } from '../lib/units.ts';
import { MEMORY_PER_COMPUTE_UNIT, parseCpus } from '../protocol/estimates.ts';
import { type PlatformProperty, parseImage, parsePlatformProperty } from '../protocol/platform.ts';

/* The platform properties that tell a runner how to run. All others say which runners may. The names are BuildBuddy's. */

export const WORKSPACE_KINDS = ['auto', 'snapshotted', 'recycled'] as const;
export type WorkspaceKind = (typeof WORKSPACE_KINDS)[number];

export const SNAPSHOT_SAVE_POLICIES = ['first-non-default-ref', 'always', 'none-available'] as const;
export const SNAPSHOT_READ_POLICIES = ['newest', 'local-first', 'local-only'] as const;

export const HAS_CONTAINERS: PlatformProperty = ['kiln.containers', 'true'];
export const ACCEPTS_UNTRUSTED_RUNS: PlatformProperty = ['kiln.untrusted-runs', 'true'];
/** Offered where no untrusted run can look into another's workspace. */
export const ISOLATES_SECRETS: PlatformProperty = ['kiln.keeps-secrets', 'true'];
/** That of a workflow's self-hosted actions, and of a runner, unless either names another. */
export const DEFAULT_RUNNER_POOL: PlatformProperty = ['Pool', 'workflows'];

export const SNAPSHOT_OVERRIDE_PROPERTY = 'snapshot-key-override';
const OVERRIDE_HEADER_PREFIX = 'x-buildbuddy-platform.';
/** How the failure of a run begins whose repository was out of the runner's reach. */
export const CANNOT_FETCH_PREFIX = 'the runner cannot fetch the repository';

export interface RunSettings {
  readonly savePolicy: (typeof SNAPSHOT_SAVE_POLICIES)[number];
  readonly readPolicy: (typeof SNAPSHOT_READ_POLICIES)[number];
  readonly maxStaleMs: number;
  readonly fromSnapshot: string | undefined;
  /** Without `docker://`. */
  readonly image: string | undefined;
  readonly asRoot: boolean;
  readonly hasNetwork: boolean;
  readonly cpus: number;
  readonly memoryBytes: number;
  readonly diskBytes: number;
  readonly routing: readonly PlatformProperty[];
}

/** They are accepted, and mean nothing here. */
const IGNORED_PROPERTIES = [
  'recycle-runner',
  'preserve-workspace',
  'workload-isolation-type',
  'use-self-hosted-executors',
  'runner-recycling-max-wait',
  'nonroot-workspace',
  'dockerInit',
  'shm-size',
  'termination-grace-period',
  'default-timeout',
];
export const MAX_RUN_DISK_SIZE = 100 * GiB;

export function parseRunSettings(spec: { platform: Record<string, string>; headers: readonly string[] }): RunSettings {
  const remaining = new Map([...Object.entries(spec.platform), ...spec.headers.map(parseOverrideHeader)]);
  const take = <T>(name: string, parse: (text: string) => T, fallback: T): T => {
    const text = remaining.get(name);
    remaining.delete(name);
    try {
      return text ? parse(text) : fallback;
    } catch (error) {
      throw invalidArgument(name, errorMessage(error));
    }
  };
  for (const name of IGNORED_PROPERTIES) remaining.delete(name);
  const computeUnits = take('EstimatedComputeUnits', parseCpus, undefined);
  const settings = {
    savePolicy: take('remote-snapshot-save-policy', enumParser(SNAPSHOT_SAVE_POLICIES), SNAPSHOT_SAVE_POLICIES[0]),
    readPolicy: take('snapshot-read-policy', enumParser(SNAPSHOT_READ_POLICIES), SNAPSHOT_READ_POLICIES[0]),
    maxStaleMs: take('max-stale-fallback-snapshot-age', parseDuration, Number.POSITIVE_INFINITY),
    fromSnapshot: take(SNAPSHOT_OVERRIDE_PROPERTY, parseSnapshotKey, undefined),
    image: take('container-image', parseImage, undefined),
    asRoot: take(
      'dockerUser',
      (name) => name === 'root' || name === '0',
      take('dockerRunAsRoot', (text) => text === 'true', false),
    ),
    hasNetwork: take('network', parseNetworkMode, take('dockerNetwork', parseNetworkMode, true)),
    cpus: take('EstimatedCPU', parseCpus, computeUnits ?? 3),
    memoryBytes: take(
      'EstimatedMemory',
      sizeParser(1024 * GiB),
      Math.ceil((computeUnits ?? 3.2) * MEMORY_PER_COMPUTE_UNIT),
    ),
    diskBytes: take('EstimatedFreeDiskBytes', sizeParser(MAX_RUN_DISK_SIZE), 20 * GiB),
  };
  return { ...settings, routing: [...remaining] };
}

function parseOverrideHeader(header: string): PlatformProperty {
  const [name, value] = header.includes('=') && header[0] !== '=' ? parsePlatformProperty(header) : ['', ''];
  if (name.toLowerCase().startsWith(OVERRIDE_HEADER_PREFIX)) return [name.slice(OVERRIDE_HEADER_PREFIX.length), value];
  throw invalidArgument('remote_headers', `expected ${OVERRIDE_HEADER_PREFIX}NAME=VALUE, not ${quote(name || header)}`);
}

function enumParser<const Name extends string>(names: readonly Name[]): (text: string) => Name {
  return (text) => {
    if (names.includes(text as Name)) return text as Name;
    throw new Error(`${quote(text)} is not one of ${names.join(', ')}`);
  };
}

function parseNetworkMode(mode: string): boolean {
  return enumParser(['external', 'on', 'bridge', 'host', 'off'])(mode) !== 'off';
}

function sizeParser(max: number): (text: string) => number {
  return (text) => {
    const bytes = parseSize(text);
    if (bytes >= 64 * MiB && bytes <= max) return bytes;
    throw new Error(`it must be from 64M to ${max / GiB}G`);
  };
}

/** An id, or BuildBuddy's JSON around one. */
function parseSnapshotKey(text: string): string {
  const id: unknown = text.startsWith('{') ? JSON.parse(text).snapshotId : text;
  if (typeof id === 'string' && /^[\w-]{1,128}$/.test(id)) return id;
  throw new Error('expected the id of a snapshot, or {"snapshotId": ID}');
}
