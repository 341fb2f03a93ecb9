import { MiB } from '../../../lib/units.ts';
import type { MeasuredUsage } from '../../../protocol/resource-usage.ts';
import type { GroupSample, ProcessGroup } from './process-group.ts';

/** A young action is sampled more often, so that a short one is seen at all. */
const MIN_INTERVAL_MS = 10;
const MAX_INTERVAL_MS = 50;
const POOLED_INTERVAL_MS = 250;

/** Samples the memory and processes of a group, and works out what each of its runs used. */
export class GroupSampler {
  latest: GroupSample = { memory: 0, processes: 0 };
  /** The most memory in any sample since the run began. */
  peakMemory = 0;
  readonly #group: ProcessGroup;
  #runs = 0;
  #usageBefore = { userTimeMs: 0, systemTimeMs: 0 };
  #startedAt = 0;
  #nextSampleAt = 0;

  constructor(group: ProcessGroup) {
    this.#group = group;
  }

  get isDue(): boolean {
    return performance.now() >= this.#nextSampleAt;
  }

  startRun(): void {
    if (this.#runs++ > 0) this.#usageBefore = this.#group.readUsage();
    this.#startedAt = performance.now();
    this.#nextSampleAt = this.#startedAt + MIN_INTERVAL_MS;
    this.peakMemory = 0;
  }

  sample(isPooled: boolean): void {
    this.latest = this.#group.sample();
    this.peakMemory = Math.max(this.peakMemory, this.latest.memory);
    const now = performance.now();
    const interval = Math.min(MAX_INTERVAL_MS, Math.max(MIN_INTERVAL_MS, (now - this.#startedAt) / 4));
    this.#nextSampleAt = now + (isPooled ? POOLED_INTERVAL_MS : interval);
  }

  /** Returns the usage since the run began. */
  readUsage(): MeasuredUsage {
    const total = this.#group.readUsage();
    return {
      // The kernel's peak covers all of a group's runs.
      peakMemoryBytes: choosePeak(this.peakMemory, this.#runs === 1 ? total.peakMemoryBytes : 0),
      userTimeMs: Math.max(0, total.userTimeMs - this.#usageBefore.userTimeMs),
      systemTimeMs: Math.max(0, total.systemTimeMs - this.#usageBefore.systemTimeMs),
    };
  }
}

/**
 * Samples can miss a last burst of growth, which the kernel's own peak includes. That peak also includes the page cache
 * of any files that have since been deleted, so it is believed only if it is near the samples.
 */
function choosePeak(sampled: number, kernelPeak: number): number {
  return kernelPeak <= 1.25 * sampled + 32 * MiB ? Math.max(sampled, kernelPeak) : sampled;
}
