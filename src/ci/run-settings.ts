import { errorMessage, invalidArgument, quote } from '../lib/errors.ts';
import { parseNameValue } from '../lib/name-value.ts';
import { GiB, MiB, parseDuration, parseSize } from '../lib/units.ts';
import { MEMORY_PER_COMPUTE_UNIT, parseCpus } from '../protocol/estimates.ts';
import { type PlatformProperty, parseImage } from '../protocol/platform.ts';

/*
 * Parses the platform properties of a CI run. Their names are BuildBuddy's. The known properties configure the run. All
 * others route it: only a runner (a machine that executes runs) that advertises them may take the run.
 */

/**
 * Where a runner executes runs. `snapshotted` is a container whose disk and memory are saved to the CAS as a snapshot.
 * `vm` is a virtual machine that is saved likewise. `recycled` is a plain directory that is kept between runs. `auto`
 * uses containers if the host supports them, and otherwise recycles.
 */
export const WORKSPACE_KINDS = ['auto', 'snapshotted', 'vm', 'recycled'] as const;
export type WorkspaceKind = (typeof WORKSPACE_KINDS)[number];
/** How virtual machines run. `auto` is KVM if the host has it, and otherwise software emulation. */
export const VM_ACCELERATORS = ['auto', 'kvm', 'emulation'] as const;
export type VmAccelerator = (typeof VM_ACCELERATORS)[number];

/**
 * When a run of a branch other than the default one saves a snapshot:
 * - `first-non-default-ref` (the default): unless the run resumed a snapshot of its own branch.
 * - `always`: after every run.
 * - `none-available`: only if the run resumed no snapshot at all.
 */
export const SNAPSHOT_SAVE_POLICIES = ['first-non-default-ref', 'always', 'none-available'] as const;
/**
 * Which snapshot of a branch a run resumes:
 * - `newest` (the default): the runner's or the server's, whichever was saved later.
 * - `local-first`: the runner's if it has one, and otherwise the server's.
 * - `local-only`: the runner's, and never the server's.
 */
export const SNAPSHOT_READ_POLICIES = ['newest', 'local-first', 'local-only'] as const;

export {
  ACCEPTS_UNTRUSTED_RUNS,
  DEFAULT_RUNNER_POOL,
  HAS_CONTAINERS,
  HAS_VIRTUAL_MACHINES,
  ISOLATES_SECRETS,
} from '../protocol/platform.ts';

/** The platform property that names a snapshot to resume, bypassing the lookup by branch. */
export const SNAPSHOT_OVERRIDE_PROPERTY = 'snapshot-key-override';
/** Where, below the run's home, `kiln remote` has `bazel run` write its script instead of running the program. */
export const RUN_SCRIPT_PATH = '.kiln/run-script';
const OVERRIDE_HEADER_PREFIX = 'x-buildbuddy-platform.';

/** A run's configuration, with defaults applied. docs/runs.md describes each property. */
export interface RunSettings {
  readonly savePolicy: (typeof SNAPSHOT_SAVE_POLICIES)[number];
  readonly readPolicy: (typeof SNAPSHOT_READ_POLICIES)[number];
  /**
   * With `local-first`, once the runner's snapshot of the base or default branch is older than this, the run resumes
   * the server's snapshot of that branch if it is newer.
   */
  readonly maxStaleMs: number;
  /** The id of the snapshot to resume, if the run names one. */
  readonly fromSnapshot: string | undefined;
  /** The container image, without `docker://`. If undefined, the run uses the host's system directories. */
  readonly image: string | undefined;
  readonly asRoot: boolean;
  readonly hasNetwork: boolean;
  readonly cpus: number;
  readonly memoryBytes: number;
  readonly diskBytes: number;
  /** The remaining properties, which the runner must advertise. */
  readonly routing: readonly PlatformProperty[];
}

/** These BuildBuddy properties are accepted for compatibility. They have no effect, not even on routing. */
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

/** Parses the platform properties, which `headers` override. Throws INVALID_ARGUMENT, naming the invalid property. */
export function parseRunSettings(spec: { platform: Record<string, string>; headers: readonly string[] }): RunSettings {
  const remaining = new Map([...Object.entries(spec.platform), ...spec.headers.map(parseOverrideHeader)]);
  // Parses a property and removes it from `remaining`. In `take(a, parse, take(b, ...))`, both properties are removed,
  // and `b` is used only if `a` is not set.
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
  // A compute unit stands for one CPU and 2.5 GiB of memory.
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
      // The default of 3.2 compute units is 8 GiB.
      Math.ceil((computeUnits ?? 3.2) * MEMORY_PER_COMPUTE_UNIT),
    ),
    diskBytes: take('EstimatedFreeDiskBytes', sizeParser(MAX_RUN_DISK_SIZE), 20 * GiB),
  };
  return { ...settings, routing: [...remaining] };
}

function parseOverrideHeader(header: string): PlatformProperty {
  // A header that is not NAME=VALUE gets an empty name, so that it fails with the error below.
  const [name, value] = header.includes('=') && header[0] !== '=' ? parseNameValue(header) : ['', ''];
  if (name.toLowerCase().startsWith(OVERRIDE_HEADER_PREFIX)) return [name.slice(OVERRIDE_HEADER_PREFIX.length), value];
  throw invalidArgument('remote_headers', `expected ${OVERRIDE_HEADER_PREFIX}NAME=VALUE, not ${quote(name || header)}`);
}

function enumParser<const Name extends string>(names: readonly Name[]): (text: string) => Name {
  return (text) => {
    if (names.includes(text as Name)) return text as Name;
    throw new Error(`${quote(text)} is not one of ${names.join(', ')}`);
  };
}

/** Returns whether the mode allows access to the external network. */
function parseNetworkMode(mode: string): boolean {
  return enumParser(['external', 'on', 'bridge', 'host', 'off'])(mode) !== 'off';
}

function sizeParser(max: number): (text: string) => number {
  return (text) => {
    const bytes = parseSize(text);
    if (bytes >= 64 * MiB && bytes <= max) return bytes;
    throw new Error(`must be between 64M and ${max / GiB}G`);
  };
}

/** Accepts a bare snapshot id, or BuildBuddy's JSON form `{"snapshotId": ID}`. */
function parseSnapshotKey(text: string): string {
  const id: unknown = text.startsWith('{') ? JSON.parse(text).snapshotId : text;
  if (typeof id === 'string' && /^[\w-]{1,128}$/.test(id)) return id;
  throw new Error('expected a snapshot id, or {"snapshotId": ID}');
}
