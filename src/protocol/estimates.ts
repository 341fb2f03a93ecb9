import { errorMessage, invalidArgument, quote } from '../lib/errors.ts';
import { formatSize, GiB, MiB, parseSize } from '../lib/units.ts';

/** The CPUs and memory that an action is estimated to use, or that a worker has. */
export interface ComputeResources {
  readonly cpus: number;
  readonly memoryBytes: number;
}

/** The platform properties with which an action estimates its own needs. */
export const ESTIMATE_PROPERTIES = ['EstimatedCPU', 'EstimatedMemory', 'EstimatedComputeUnits'] as const;
/** A compute unit stands for one CPU and this much memory. */
export const MEMORY_PER_COMPUTE_UNIT = 2.5 * GiB;
/** A smaller limit is most likely a size whose unit was left out. */
const MIN_LIMIT = MiB;

/**
 * Reads an action's estimate from its platform properties. The result has at least one CPU, because every action takes
 * at least one of a worker's slots, and a slot stands for one CPU. Throws INVALID_ARGUMENT for a malformed value.
 */
export function parseResourceEstimate(platform: ReadonlyMap<string, string>): ComputeResources {
  const read = (name: (typeof ESTIMATE_PROPERTIES)[number], parse: (text: string) => number): number | undefined => {
    const text = platform.get(name);
    try {
      return text ? parse(text) : undefined;
    } catch (error) {
      throw invalidArgument(`action.platform: ${name}`, errorMessage(error));
    }
  };
  const units = read('EstimatedComputeUnits', parseCpus) ?? 0;
  return {
    cpus: Math.max(1, read('EstimatedCPU', parseCpus) ?? units),
    memoryBytes: read('EstimatedMemory', parseSize) ?? Math.ceil(units * MEMORY_PER_COMPUTE_UNIT),
  };
}

/** Parses a number of CPUs. As in Kubernetes, the suffix `m` means thousandths. */
export function parseCpus(text: string): number {
  const cpus = text.endsWith('m') ? Number(text.slice(0, -1)) / 1000 : Number(text);
  if (cpus >= 0.1 && cpus <= 1024) return cpus;
  throw new Error(`${quote(text)} is not a number from 0.1 to 1024, such as 2 or 4000m`);
}

/** Parses the value of a memory or disk limit. */
export function parseLimitSize(text: string): number {
  const bytes = parseSize(text);
  if (bytes < MIN_LIMIT)
    throw new Error(`${quote(text)} is less than ${formatSize(MIN_LIMIT)}; give a size such as 4G`);
  return bytes;
}
