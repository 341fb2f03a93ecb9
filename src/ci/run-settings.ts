import { invalidArgument, messageOf, quote } from '../lib/errors.ts';
import { GiB, MiB, parseDuration, parseSize } from '../lib/units.ts';
import { MEMORY_PER_UNIT, parseCpus } from '../protocol/estimates.ts';
import { type Property, parseImage, parseProperty } from '../protocol/platform.ts';

/* The platform properties that tell a runner how to run. All others say which runners may. The names are BuildBuddy's. */

export const WORKSPACE_KINDS = ['auto', 'snapshotted', 'recycled'] as const;
export type WorkspaceKind = (typeof WORKSPACE_KINDS)[number];

export const SAVE_POLICIES = ['first-non-default-ref', 'always', 'none-available'] as const;
export const READ_POLICIES = ['newest', 'local-first', 'local-only'] as const;

export const HAS_CONTAINERS: Property = ['kiln.containers', 'true'];
export const TAKES_UNTRUSTED: Property = ['kiln.untrusted-runs', 'true'];
/** Offered where no untrusted run can look into another's workspace. */
export const KEEPS_SECRETS: Property = ['kiln.keeps-secrets', 'true'];
/** That of a workflow's self-hosted actions, and of a runner, unless either names another. */
export const DEFAULT_POOL: Property = ['Pool', 'workflows'];

export const FROM_SNAPSHOT = 'snapshot-key-override';
const OVERRIDE_PREFIX = 'x-buildbuddy-platform.';
/** How the failure of a run begins whose repository was out of the runner's reach. */
export const CANNOT_FETCH = 'the runner cannot fetch the repository';

export interface RunSettings {
  readonly savePolicy: (typeof SAVE_POLICIES)[number];
  readonly readPolicy: (typeof READ_POLICIES)[number];
  readonly maxStaleMs: number;
  readonly fromSnapshot: string | undefined;
  /** Without `docker://`. */
  readonly image: string | undefined;
  readonly asRoot: boolean;
  readonly hasNetwork: boolean;
  readonly cpus: number;
  readonly memoryBytes: number;
  readonly diskBytes: number;
  readonly routing: readonly Property[];
}

/** They are accepted, and mean nothing here. */
const IGNORED = [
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
export const MAX_DISK = 100 * GiB;

export function runSettingsOf(spec: { platform: Record<string, string>; headers: readonly string[] }): RunSettings {
  const left = new Map([...Object.entries(spec.platform), ...spec.headers.map(overrideIn)]);
  const take = <T>(name: string, parse: (text: string) => T, fallback: T): T => {
    const text = left.get(name);
    left.delete(name);
    try {
      return text ? parse(text) : fallback;
    } catch (error) {
      throw invalidArgument(name, messageOf(error));
    }
  };
  for (const name of IGNORED) left.delete(name);
  const units = take('EstimatedComputeUnits', parseCpus, undefined);
  const settings = {
    savePolicy: take('remote-snapshot-save-policy', oneOf(SAVE_POLICIES), SAVE_POLICIES[0]),
    readPolicy: take('snapshot-read-policy', oneOf(READ_POLICIES), READ_POLICIES[0]),
    maxStaleMs: take('max-stale-fallback-snapshot-age', parseDuration, Number.POSITIVE_INFINITY),
    fromSnapshot: take(FROM_SNAPSHOT, parseSnapshotKey, undefined),
    image: take('container-image', parseImage, undefined),
    asRoot: take(
      'dockerUser',
      (name) => name === 'root' || name === '0',
      take('dockerRunAsRoot', (text) => text === 'true', false),
    ),
    hasNetwork: take('network', isOnline, take('dockerNetwork', isOnline, true)),
    cpus: take('EstimatedCPU', parseCpus, units ?? 3),
    memoryBytes: take('EstimatedMemory', sizeUpTo(1024 * GiB), Math.ceil((units ?? 3.2) * MEMORY_PER_UNIT)),
    diskBytes: take('EstimatedFreeDiskBytes', sizeUpTo(MAX_DISK), 20 * GiB),
  };
  return { ...settings, routing: [...left] };
}

function overrideIn(header: string): Property {
  const [name, value] = header.includes('=') && header[0] !== '=' ? parseProperty(header) : ['', ''];
  if (name.toLowerCase().startsWith(OVERRIDE_PREFIX)) return [name.slice(OVERRIDE_PREFIX.length), value];
  throw invalidArgument('remote_headers', `expected ${OVERRIDE_PREFIX}NAME=VALUE, not ${quote(name || header)}`);
}

function oneOf<const Name extends string>(names: readonly Name[]): (text: string) => Name {
  return (text) => {
    if (names.includes(text as Name)) return text as Name;
    throw new Error(`${quote(text)} is not one of ${names.join(', ')}`);
  };
}

function isOnline(mode: string): boolean {
  return oneOf(['external', 'on', 'bridge', 'host', 'off'])(mode) !== 'off';
}

function sizeUpTo(max: number): (text: string) => number {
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
