import { formatSize, MINUTE } from '../../lib/units.ts';
import type { ComputeResources } from '../../protocol/estimates.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { Job } from './tables.ts';

/*
 * A job's size is its estimated CPUs and memory, and a worker's size is its slots and memory. One slot is one CPU.
 * Each size is stored as two extra platform properties. The queue is indexed by platform, so jobs of each size have a
 * queue of their own, and a worker neither scans past jobs that are too large for it nor is woken for them.
 */

const CPUS_PROPERTY = 'kiln.cpus';
const MEMORY_PROPERTY = 'kiln.memory';
/** Allows for floating-point error in sums of fractional CPUs. */
const CPU_EPSILON = 1e-6;

/** The size of a job that has no estimates. */
export const ONE_SLOT: ComputeResources = { cpus: 1, memoryBytes: 0 };

/** The size that a job's history gave it: see learned-sizes.ts. */
export type LearnedColumns = Pick<Job, 'learned_cpus' | 'learned_memory'>;

type SizedJob = Pick<Job, 'platform'> & LearnedColumns;

/** By default a worker lets one action have at least this share of its memory. */
const ASSURED_MEMORY_SHARE = 0.75;

/** A worker counts as larger only by this factor, since machines of one type report slightly different sizes. */
const LARGER_FACTOR = 1.25;
const MAX_MEMORY_WAIT = 2 * MINUTE;

/**
 * Whether a job may still wait for its learned memory, which is only a guess. The time counts from when the job was
 * queued, so the waits of jobs that are queued together overlap and do not add up.
 */
export function mayWaitForMemory({ queued_at, due_at }: Pick<Job, 'queued_at' | 'due_at'>, now: number): boolean {
  // The second half of the queue timeout is left for finding an ordinary slot.
  return now < Math.min(queued_at + MAX_MEMORY_WAIT, (queued_at + (due_at ?? queued_at)) / 2);
}

export function hasMoreMemory(worker: ComputeResources | undefined, other: ComputeResources | undefined): boolean {
  if (!worker || !other) return false;
  return worker.memoryBytes >= LARGER_FACTOR * other.memoryBytes && worker.memoryBytes > other.memoryBytes;
}

export function getLearnedSize({ learned_cpus, learned_memory }: LearnedColumns): ComputeResources | undefined {
  return learned_cpus === null ? undefined : { cpus: learned_cpus, memoryBytes: learned_memory ?? 0 };
}

/** Whether an action that needs this much memory might be killed on a worker, even if it runs alone. */
export function isTightFit(memoryBytes: number | null, worker: ComputeResources | undefined): boolean {
  return worker !== undefined && (memoryBytes ?? 0) > ASSURED_MEMORY_SHARE * worker.memoryBytes;
}

export function isSizeProperty([name]: PlatformProperty): boolean {
  return name === CPUS_PROPERTY || name === MEMORY_PROPERTY;
}

/**
 * Rounds an estimate down by less than a sixteenth. A rule that computes its estimates would otherwise give each action
 * a queue of its own, and every claim looks at every queue.
 */
export function roundEstimate({ cpus, memoryBytes }: ComputeResources): ComputeResources {
  const round = (value: number): number => {
    const step = 2 ** (Math.floor(Math.log2(value)) - 4);
    return value > 0 ? Math.floor(value / step) * step : 0;
  };
  return { cpus: round(cpus), memoryBytes: round(memoryBytes) };
}

/** Converts a size to platform properties. The default size needs none. */
export function toSizeProperties({ cpus, memoryBytes }: ComputeResources): PlatformProperty[] {
  if (cpus === ONE_SLOT.cpus && memoryBytes === ONE_SLOT.memoryBytes) return [];
  return [
    [CPUS_PROPERTY, String(cpus)],
    [MEMORY_PROPERTY, String(memoryBytes)],
  ];
}

/**
 * Reads the size from the output of `encodeProperties`, which is a JSON array of `[name, value]` pairs. Most platforms
 * have no size, which is detected without parsing.
 */
export function decodeSize(encoded: string): ComputeResources | undefined {
  if (!encoded.includes(`["${CPUS_PROPERTY}",`)) return undefined;
  const values = new Map<string, string>(JSON.parse(encoded));
  return { cpus: Number(values.get(CPUS_PROPERTY)) || 0, memoryBytes: Number(values.get(MEMORY_PROPERTY)) || 0 };
}

export function canFit(available: ComputeResources, { cpus, memoryBytes }: ComputeResources): boolean {
  return cpus <= available.cpus + CPU_EPSILON && memoryBytes <= available.memoryBytes;
}

/**
 * Returns the size with which a job that is too large for all of `workers` runs alone on the largest. Too few CPUs only
 * slow an action down, but too little memory kills it, so it returns undefined if only memory is short.
 */
export function shrinkToLargest(
  size: ComputeResources,
  workers: readonly ComputeResources[],
): ComputeResources | undefined {
  const withMemory = workers.filter(({ memoryBytes }) => memoryBytes >= size.memoryBytes);
  const [largest] = (withMemory.length > 0 ? withMemory : workers).toSorted(
    (a, b) => b.cpus - a.cpus || b.memoryBytes - a.memoryBytes,
  );
  if (!largest || largest.cpus >= size.cpus || largest.cpus < ONE_SLOT.cpus) return undefined;
  // A large number of compute units exceeds both the CPUs and the memory. Such a job gets the whole worker.
  return { cpus: largest.cpus, memoryBytes: Math.min(size.memoryBytes, largest.memoryBytes) };
}

export function describeJobSize({ cpus, memoryBytes }: ComputeResources): string {
  const slots = `${cpus} ${cpus === 1 ? 'slot' : 'slots'}`;
  return memoryBytes > 0 ? `${slots} and ${formatSize(memoryBytes)} of memory` : slots;
}

/**
 * Tracks the CPUs and memory that a worker has left while jobs are leased to it. A worker that reports no size, such as
 * a third-party bot, is limited only by its number of slots, so every reservation succeeds.
 */
export class WorkerCapacity {
  readonly #total: ComputeResources | undefined;
  #remaining: ComputeResources | undefined;

  /**
   * `freeSlots` assumes one slot for each leased job. Those slots are added back, and the jobs' real sizes subtracted.
   */
  constructor(worker: ComputeResources | undefined, freeSlots: number, leasedJobs: readonly SizedJob[]) {
    this.#total = worker && { cpus: freeSlots + leasedJobs.length, memoryBytes: worker.memoryBytes };
    this.#remaining = this.#total;
    for (const job of leasedJobs) this.reserve(job);
  }

  get isFull(): boolean {
    return this.#remaining !== undefined && !canFit(this.#remaining, ONE_SLOT);
  }

  /** A job needs only one free slot for its learned CPUs, since too few only slow it down. */
  hasRoomFor(job: SizedJob): boolean {
    if (!this.#remaining) return true;
    const size = this.#getSize(job);
    if (job.learned_cpus === null) return canFit(this.#remaining, size);
    return !this.isFull && size.memoryBytes <= this.#remaining.memoryBytes;
  }

  reserve(job: SizedJob): void {
    const { cpus, memoryBytes } = this.#getSize(job);
    this.#remaining &&= { cpus: this.#remaining.cpus - cpus, memoryBytes: this.#remaining.memoryBytes - memoryBytes };
  }

  /** A job whose learned memory exceeds the worker's takes the whole worker. */
  #getSize(job: SizedJob): ComputeResources {
    const learned = getLearnedSize(job);
    if (!learned || !this.#total) return decodeSize(job.platform) ?? ONE_SLOT;
    return learned.memoryBytes <= this.#total.memoryBytes ? learned : this.#total;
  }
}
