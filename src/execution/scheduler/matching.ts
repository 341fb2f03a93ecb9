import type { Kysely } from 'kysely';
import { compareUtf8 } from '../../lib/bytes.ts';
import { quote } from '../../lib/errors.ts';
import type { ComputeResources } from '../../protocol/estimates.ts';
import { IMAGE_PROPERTY, matchesImage, type PlatformProperty, RUNNER_PROPERTY } from '../../protocol/platform.ts';
import { canFit, decodeSize, describeJobSize, isSizeProperty, ONE_SLOT } from './sizes.ts';
import type { ExecutionTables } from './tables.ts';

/**
 * Encodes properties as canonical JSON, sorted and without duplicates. Equal sets give equal strings, so the queue can
 * be indexed by platform. The encoding is stored in the database.
 */
export function encodeProperties(properties: readonly PlatformProperty[]): string {
  return `[${[...new Set(properties.map(encodeProperty))].sort(compareUtf8).join(',')}]`;
}

/**
 * The properties and size that one worker offers. A worker fits a job's platform if it has every property and is large
 * enough. Properties are compared exactly, except that an offered container image may be a pattern. A CI runner, which
 * offers `RUNNER_PROPERTY`, fits only CI runs, and an ordinary worker fits only actions. A job's size is its estimated
 * CPUs and memory, which are encoded as two extra properties: see sizes.ts.
 */
export class WorkerPlatform {
  /** The worker's total slots and memory, or undefined if it did not report its memory. */
  readonly size: ComputeResources | undefined;
  readonly #properties: ReadonlySet<string>;
  readonly #images: readonly string[];

  constructor(encoded: string) {
    const properties = decodeProperties(encoded);
    this.size = decodeSize(encoded);
    this.#properties = new Set(properties.map(encodeProperty));
    this.#images = properties.filter(([name]) => name === IMAGE_PROPERTY).map(([, pattern]) => pattern);
  }

  has(property: PlatformProperty): boolean {
    const [name, value] = property;
    if (name === IMAGE_PROPERTY) return this.#images.some((pattern) => matchesImage(pattern, value));
    return this.#properties.has(encodeProperty(property));
  }

  /** Whether the worker has all of the required properties, whatever its size. */
  hasAll(required: readonly PlatformProperty[]): boolean {
    return (
      this.has(RUNNER_PROPERTY) === requiresRunner(required) &&
      required.every((property) => isSizeProperty(property) || this.has(property))
    );
  }

  /** Whether the worker could run a job with this encoded platform when it has nothing else to run. */
  fits(platform: string): boolean {
    const size = decodeSize(platform);
    return this.hasAll(decodeProperties(platform)) && (!size || !this.size || canFit(this.size, size));
  }
}

/** Lists the distinct platforms of the workers that are connected to a pool (one job queue). */
export async function listWorkerPlatforms(query: Kysely<ExecutionTables>, pool: string): Promise<WorkerPlatform[]> {
  const rows = await query
    .selectFrom('kiln_sessions')
    .select('properties')
    .distinct()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .execute();
  return rows.map(({ properties }) => new WorkerPlatform(properties));
}

/** Explains why no connected worker can run a job. */
export interface PlatformMismatch {
  /** The properties that cause the mismatch, each as `NAME=VALUE`. It is empty if no property is the cause. */
  readonly properties: string[];
  readonly description: string;
}

/** Returns why none of the workers can run a job with this encoded platform, or undefined if one of them can. */
export function findPlatformMismatch(
  platform: string,
  workers: readonly WorkerPlatform[],
): PlatformMismatch | undefined {
  if (workers.some((worker) => worker.fits(platform))) return undefined;
  const required = decodeProperties(platform).filter((property) => !isSizeProperty(property));
  const tooSmall = workers.filter((worker) => worker.hasAll(required)).flatMap((worker) => worker.size ?? []);
  if (tooSmall.length > 0) {
    return { properties: [], description: describeSizeMismatch(decodeSize(platform) ?? ONE_SLOT, tooSmall) };
  }
  const candidates = workers.filter((worker) => worker.has(RUNNER_PROPERTY) === requiresRunner(required));
  if (requiresRunner(required) && candidates.length === 0) {
    return { properties: [], description: 'no runner is connected' };
  }
  if (required.length === 0) return { properties: [], description: 'no worker is connected' };
  // Name the properties that nobody offers. If each is offered by someone, the combination is the cause, so name all.
  const unoffered = required.filter((property) => !candidates.some((worker) => worker.has(property)));
  const properties = (unoffered.length > 0 ? unoffered : required).map(([name, value]) => `${name}=${value}`);
  const list = properties.map(quote).join(', ');
  const description = unoffered.length > 0 ? `no worker offers ${list}` : `no single worker offers all of ${list}`;
  return { properties, description };
}

function describeSizeMismatch(size: ComputeResources, workers: readonly ComputeResources[]): string {
  // The fraction of the job that a worker could hold, judged by the resource that it is shortest of.
  const coverage = ({ cpus, memoryBytes }: ComputeResources): number =>
    Math.min(cpus / size.cpus, memoryBytes / size.memoryBytes);
  const nearest = workers.reduce((best, worker) => (coverage(worker) > coverage(best) ? worker : best));
  const estimate = describeJobSize(size);
  return `no worker is large enough for an estimate of ${estimate}; the nearest has ${describeJobSize(nearest)}`;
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
