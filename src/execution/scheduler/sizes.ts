import { formatSize } from '../../lib/units.ts';
import type { ComputeResources } from '../../protocol/estimates.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';

/*
 * A size is kept among the properties of a job or a session. The jobs of each size then have a line of their own in the
 * queue, so a worker neither scans past those that are too large for it nor is woken for them.
 */

const CPUS_PROPERTY = 'kiln.cpus';
const MEMORY_PROPERTY = 'kiln.memory';
/** Fractions of a CPU do not add up exactly. */
const CPU_EPSILON = 1e-6;

/** That of a job with no estimates. */
export const ONE_SLOT: ComputeResources = { cpus: 1, memoryBytes: 0 };

export function isSizeProperty([name]: PlatformProperty): boolean {
  return name === CPUS_PROPERTY || name === MEMORY_PROPERTY;
}

export function toSizeProperties({ cpus, memoryBytes }: ComputeResources): PlatformProperty[] {
  if (cpus === ONE_SLOT.cpus && memoryBytes === ONE_SLOT.memoryBytes) return [];
  return [
    [CPUS_PROPERTY, String(cpus)],
    [MEMORY_PROPERTY, String(memoryBytes)],
  ];
}

/** From properties as `encodeProperties` writes them. Most have no size, and are not decoded. */
export function decodeSize(encoded: string): ComputeResources | undefined {
  if (!encoded.includes(`["${CPUS_PROPERTY}",`)) return undefined;
  const values = new Map<string, string>(JSON.parse(encoded));
  return { cpus: Number(values.get(CPUS_PROPERTY)) || 0, memoryBytes: Number(values.get(MEMORY_PROPERTY)) || 0 };
}

export function canFit(available: ComputeResources, { cpus, memoryBytes }: ComputeResources): boolean {
  return cpus <= available.cpus + CPU_EPSILON && memoryBytes <= available.memoryBytes;
}

export function describeJobSize({ cpus, memoryBytes }: ComputeResources): string {
  const slots = `${cpus} ${cpus === 1 ? 'slot' : 'slots'}`;
  return memoryBytes > 0 ? `${slots} and ${formatSize(memoryBytes)} of memory` : slots;
}

/** What a worker has left for more jobs. One that gives no size, as other servers' bots do not, has only its count. */
export class WorkerCapacity {
  #remaining: ComputeResources | undefined;

  /** `freeSlots` already allows one slot for each job that the worker has. */
  constructor(worker: ComputeResources | undefined, freeSlots: number, leasedJobs: readonly { platform: string }[]) {
    this.#remaining = worker && { cpus: freeSlots + leasedJobs.length, memoryBytes: worker.memoryBytes };
    for (const { platform } of leasedJobs) this.#subtract(decodeSize(platform) ?? ONE_SLOT);
  }

  get isFull(): boolean {
    return this.#remaining !== undefined && !canFit(this.#remaining, ONE_SLOT);
  }

  /** Sets aside what a job needs, if that much is left. */
  tryReserve(platform: string): boolean {
    const size = decodeSize(platform) ?? ONE_SLOT;
    if (this.#remaining && !canFit(this.#remaining, size)) return false;
    this.#subtract(size);
    return true;
  }

  #subtract({ cpus, memoryBytes }: ComputeResources): void {
    this.#remaining &&= { cpus: this.#remaining.cpus - cpus, memoryBytes: this.#remaining.memoryBytes - memoryBytes };
  }
}
