import { formatSize } from '../../lib/units.ts';
import type { Size } from '../../protocol/estimates.ts';
import type { Property } from '../../protocol/platform.ts';

/*
 * A size is kept among the properties of a job or a session. The jobs of each size then have a line of their own in the
 * queue, so a worker neither scans past those that are too large for it nor is woken for them.
 */

const CPUS = 'kiln.cpus';
const MEMORY = 'kiln.memory';
/** Fractions of a CPU do not add up exactly. */
const ROUNDING = 1e-6;

/** That of a job with no estimates. */
export const ONE_SLOT: Size = { cpus: 1, memoryBytes: 0 };

export function isSize([name]: Property): boolean {
  return name === CPUS || name === MEMORY;
}

export function sizeProperties({ cpus, memoryBytes }: Size): Property[] {
  if (cpus === ONE_SLOT.cpus && memoryBytes === ONE_SLOT.memoryBytes) return [];
  return [
    [CPUS, String(cpus)],
    [MEMORY, String(memoryBytes)],
  ];
}

/** From properties as `encodeProperties` writes them. Most have no size, and are not decoded. */
export function sizeIn(encoded: string): Size | undefined {
  if (!encoded.includes(`["${CPUS}",`)) return undefined;
  const values = new Map<string, string>(JSON.parse(encoded));
  return { cpus: Number(values.get(CPUS)) || 0, memoryBytes: Number(values.get(MEMORY)) || 0 };
}

export function holds(room: Size, { cpus, memoryBytes }: Size): boolean {
  return cpus <= room.cpus + ROUNDING && memoryBytes <= room.memoryBytes;
}

export function describeSize({ cpus, memoryBytes }: Size): string {
  const slots = `${cpus} ${cpus === 1 ? 'slot' : 'slots'}`;
  return memoryBytes > 0 ? `${slots} and ${formatSize(memoryBytes)} of memory` : slots;
}

/** What a worker has left for more jobs. One that gives no size, as other servers' bots do not, has only its count. */
export class Room {
  #left: Size | undefined;

  /** `freeSlots` already allows one slot for each job that the worker has. */
  constructor(worker: Size | undefined, freeSlots: number, held: readonly { platform: string }[]) {
    this.#left = worker && { cpus: freeSlots + held.length, memoryBytes: worker.memoryBytes };
    for (const { platform } of held) this.#spend(sizeIn(platform) ?? ONE_SLOT);
  }

  get isFull(): boolean {
    return this.#left !== undefined && !holds(this.#left, ONE_SLOT);
  }

  /** Sets aside what a job needs, if that much is left. */
  take(platform: string): boolean {
    const size = sizeIn(platform) ?? ONE_SLOT;
    if (this.#left && !holds(this.#left, size)) return false;
    this.#spend(size);
    return true;
  }

  #spend({ cpus, memoryBytes }: Size): void {
    this.#left &&= { cpus: this.#left.cpus - cpus, memoryBytes: this.#left.memoryBytes - memoryBytes };
  }
}
