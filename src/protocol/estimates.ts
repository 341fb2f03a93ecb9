import { errorMessage, invalidArgument, quote } from '../lib/errors.ts';
import { GiB, parseSize } from '../lib/units.ts';

/** What an action expects to use, or a worker has. */
export interface ComputeResources {
  readonly cpus: number;
  readonly memoryBytes: number;
}

export const ESTIMATE_PROPERTIES = ['EstimatedCPU', 'EstimatedMemory', 'EstimatedComputeUnits'] as const;
export const MEMORY_PER_COMPUTE_UNIT = 2.5 * GiB;

/** An action takes a slot however little it asks for, and a slot stands for one CPU. */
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

export function parseCpus(text: string): number {
  const cpus = text.endsWith('m') ? Number(text.slice(0, -1)) / 1000 : Number(text);
  if (cpus >= 0.1 && cpus <= 1024) return cpus;
  throw new Error(`${quote(text)} is not a number from 0.1 to 1024, such as 2 or 4000m`);
}
