import { compareUtf8 } from '../../lib/bytes.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import type { ComputeResources } from '../../protocol/estimates.ts';
import {
  isIgnoredProperty,
  isOffered,
  isPoolProperty,
  isRoutedBy,
  normalizeProperty,
  normalizePropertyName,
  POOL_PROPERTY,
} from '../../protocol/known-properties.ts';
import {
  IGNORES_PROPERTY,
  IMAGE_PROPERTY,
  type PlatformProperty,
  RESERVED_PROPERTY,
  RUNNER_PROPERTY,
} from '../../protocol/platform.ts';
import { describeRunMismatch } from './run-mismatch.ts';
import {
  canFit,
  decodeSize,
  describeJobSize,
  isSizeProperty,
  ONE_SLOT,
  shrinkToLargest,
  toSizeProperties,
} from './sizes.ts';

/** The queue is indexed by platform, and PostgreSQL limits an index entry to about 2.7 kB. */
const MAX_PLATFORM_BYTES = 2 * KiB;

/**
 * Encodes properties as canonical JSON, sorted and without duplicates. Equal sets give equal strings, so the queue can
 * be indexed by platform. The encoding is stored in the database.
 */
export function encodeProperties(properties: readonly PlatformProperty[]): string {
  return `[${[...new Set(properties.map(encodeProperty))].sort(compareUtf8).join(',')}]`;
}

/** Encodes the properties that a job requires. Throws INVALID_ARGUMENT if they are too large for the queue's index. */
export function encodeJobPlatform(properties: readonly PlatformProperty[]): string {
  const platform = encodeProperties(properties);
  if (Buffer.byteLength(platform) <= MAX_PLATFORM_BYTES) return platform;
  throw invalidArgument(
    'action.platform',
    `the properties exceed the fixed limit of ${MAX_PLATFORM_BYTES} bytes; use fewer or shorter ones`,
  );
}

/**
 * The properties and size that one worker offers. A worker fits a job's platform if it has every property and is large
 * enough. Jobs and sessions store properties as they were written, and known-properties.ts says which spellings mean
 * the same. A CI runner, which offers `RUNNER_PROPERTY`, fits only CI runs, and an ordinary worker fits only actions. A
 * job's size is its estimated CPUs and memory, which are encoded as two extra properties: see sizes.ts.
 */
export class WorkerPlatform {
  /** The worker's total slots and memory, or undefined if it did not report its memory. */
  readonly size: ComputeResources | undefined;
  readonly isRunner: boolean;
  readonly #isReserved: boolean;
  readonly #ignored: readonly string[];
  /** The normalized values that the worker offers for each normalized name. */
  readonly #values = new Map<string, string[]>();

  constructor(encoded: string) {
    for (const [name, value] of decodeProperties(encoded).map(normalizeProperty)) {
      const values = this.#values.get(name);
      if (values) values.push(value);
      else this.#values.set(name, [value]);
    }
    this.size = decodeSize(encoded);
    this.isRunner = this.#offers(RUNNER_PROPERTY);
    this.#isReserved = this.#offers(RESERVED_PROPERTY);
    this.#ignored = this.#values.get(IGNORES_PROPERTY) ?? [];
  }

  /** Whether the worker offers a property, or ignores its name. */
  has(property: PlatformProperty): boolean {
    return this.#offers(property) || isIgnoredProperty(property[0], this.#ignored);
  }

  /** Whether the worker's own properties show that the fleet routes jobs by one that would otherwise be ignored. */
  routesBy(property: PlatformProperty): boolean {
    const normalized = normalizeProperty(property);
    return isRoutedBy(normalized, this.#values.get(normalized[0]) ?? []);
  }

  /** Whether the worker takes this kind of job at all, whatever else the job requires. */
  accepts(required: readonly PlatformProperty[]): boolean {
    if (this.isRunner !== requiresRunner(required)) return false;
    return !this.#isReserved || required.some((property) => isPoolProperty(property) && this.#offers(property));
  }

  /** Whether the worker has all of the required properties, whatever its size. */
  hasAll(required: readonly PlatformProperty[]): boolean {
    return this.accepts(required) && required.every((property) => isSizeProperty(property) || this.has(property));
  }

  /** Whether the worker could run a job with this encoded platform when it has nothing else to run. */
  fits(platform: string): boolean {
    const size = decodeSize(platform);
    return this.hasAll(decodeProperties(platform)) && (!size || !this.size || canFit(this.size, size));
  }

  #offers(property: PlatformProperty): boolean {
    const normalized = normalizeProperty(property);
    return isOffered(normalized, this.#values.get(normalized[0]) ?? []);
  }
}

/** Explains why no connected worker can run a job. */
export interface PlatformMismatch {
  /** The properties that cause the mismatch, each as `NAME=VALUE`. It is empty if no property is the cause. */
  readonly properties: string[];
  readonly description: string;
  /**
   * Says which flag would let an action run. It is unset if the cause is that nobody is connected, and for a CI run,
   * whose description includes the remedy.
   */
  readonly remedy?: string;
}

/** Returns why none of the workers can run a job with this encoded platform, or undefined if one of them can. */
export function findPlatformMismatch(
  platform: string,
  workers: readonly WorkerPlatform[],
): PlatformMismatch | undefined {
  if (workers.some((worker) => worker.fits(platform))) return undefined;
  const required = decodeProperties(platform).filter((property) => !isSizeProperty(property));
  const tooSmall = listWorkerSizes(platform, workers);
  if (tooSmall.length > 0) return explainSizeMismatch(decodeSize(platform) ?? ONE_SLOT, tooSmall);
  const candidates = workers.filter((worker) => worker.isRunner === requiresRunner(required));
  const unoffered = required.filter((property) => !candidates.some((worker) => worker.has(property)));
  if (requiresRunner(required)) {
    const hasRunners = candidates.length > 0;
    const description = describeRunMismatch({ required, unoffered, hasRunners, format: formatProperty });
    return { properties: hasRunners ? unoffered.map(formatProperty) : [], description };
  }
  if (candidates.some((worker) => required.every((property) => worker.has(property)))) {
    return {
      properties: [],
      description: 'every worker that could run it is reserved for its pool',
      remedy: `set the property ${POOL_PROPERTY} to that pool, or start a worker without --reserved`,
    };
  }
  if (required.length === 0) {
    return { properties: [], description: 'no worker is connected' };
  }
  // Name the properties that nobody offers. If each is offered by someone, the combination is the cause, so name all.
  const causes = unoffered.length > 0 ? unoffered : required;
  const properties = causes.map(formatProperty);
  const list = properties.map(quote).join(', ');
  const description = unoffered.length > 0 ? `no worker offers ${list}` : `no single worker offers all of ${list}`;
  return { properties, description, remedy: suggestFlags(causes) };
}

/**
 * Returns an encoded platform with the size of the largest worker that has its properties, if its CPU estimate is too
 * large for all of them. Otherwise it returns undefined.
 */
export function shrinkPlatform(platform: string, workers: readonly WorkerPlatform[]): string | undefined {
  if (workers.some((worker) => worker.fits(platform))) return undefined;
  const size = shrinkToLargest(decodeSize(platform) ?? ONE_SLOT, listWorkerSizes(platform, workers));
  const required = decodeProperties(platform).filter((property) => !isSizeProperty(property));
  return size && encodeProperties([...required, ...toSizeProperties(size)]);
}

/** Whether an encoded platform is that of a CI run. */
export function isRunPlatform(platform: string): boolean {
  return requiresRunner(decodeProperties(platform));
}

/** Returns the sizes of the workers that have all the properties of an encoded platform, however large its job is. */
function listWorkerSizes(platform: string, workers: readonly WorkerPlatform[]): ComputeResources[] {
  const required = decodeProperties(platform);
  return workers.filter((worker) => worker.hasAll(required)).flatMap((worker) => worker.size ?? []);
}

function explainSizeMismatch(size: ComputeResources, workers: readonly ComputeResources[]): PlatformMismatch {
  // The fraction of the job that a worker could hold, judged by the resource that it is shortest of.
  const coverage = ({ cpus, memoryBytes }: ComputeResources): number =>
    Math.min(cpus / size.cpus, memoryBytes / size.memoryBytes);
  const nearest = workers.reduce((best, worker) => (coverage(worker) > coverage(best) ? worker : best));
  const estimate = describeJobSize(size);
  const [property, flag] =
    size.memoryBytes > nearest.memoryBytes ? ['EstimatedMemory', '--memory'] : ['EstimatedCPU', '--slots'];
  return {
    properties: [],
    description: `no worker is large enough for an estimate of ${estimate}; the nearest has ${describeJobSize(nearest)}`,
    remedy: `lower the action's ${property} or EstimatedComputeUnits, or start a worker with a larger ${flag}`,
  };
}

function suggestFlags(properties: readonly PlatformProperty[]): string {
  const offer = properties.map((property) =>
    normalizePropertyName(property[0]) === IMAGE_PROPERTY
      ? `--container-image ${quote(property[1])}`
      : `--platform ${quote(formatProperty(property))}`,
  );
  const ignore = properties.map(([name]) => `--ignore-property ${quote(name)}`);
  return (
    `start a worker with ${offer.join(' ')}, ` +
    `or start the server with ${ignore.join(' ')} if that cannot change the action's result`
  );
}

/** Formats a property for the log and for other viewers of the queue, who must not learn a secret from it. */
function formatProperty([name, value]: PlatformProperty): string {
  return `${name}=${/secret|password/i.test(name) ? '…' : value}`;
}

function requiresRunner(platform: readonly PlatformProperty[]): boolean {
  return platform.some(([name]) => name === RUNNER_PROPERTY[0]);
}

function encodeProperty(property: PlatformProperty): string {
  return JSON.stringify(property);
}

export function decodeProperties(encoded: string): PlatformProperty[] {
  return JSON.parse(encoded);
}
