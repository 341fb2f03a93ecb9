import { errorMessage, invalidArgument } from '../../../lib/errors.ts';
import { parseLimitSize, parseResourceEstimate } from '../../../protocol/estimates.ts';
import { LIMIT_PROPERTIES, type PlatformProperty } from '../../../protocol/platform.ts';
import type { Resources } from './capacity.ts';

/** A worker's flags for the limits of an action that sets none of its own. */
export interface ActionLimitSettings {
  readonly memoryLimit?: number;
  readonly diskLimit?: number;
  readonly processLimit?: number;
  /** `auto` uses control groups if the worker may. */
  readonly cgroups?: 'auto' | 'off';
}

/** What an action's platform properties say about its limits. */
export interface LimitRequest {
  readonly memory?: number;
  readonly disk?: number;
  readonly estimatedMemory: number;
  readonly cpus: number;
  /** Whether the command is a persistent worker, which goes on to serve other actions. */
  readonly isPersistent?: boolean;
}

const MIN_DEFAULT_PROCESSES = 4096;
const DEFAULT_PROCESSES_PER_SLOT = 256;

/** Throws INVALID_ARGUMENT for a malformed value. An empty value is the same as none. */
export function parseLimitRequest(platform: readonly PlatformProperty[]): LimitRequest {
  const properties = new Map(platform);
  const read = (name: string): number | undefined => {
    const text = properties.get(name);
    try {
      return text ? parseLimitSize(text) : undefined;
    } catch (error) {
      throw invalidArgument(`action.platform: ${name}`, errorMessage(error));
    }
  };
  const { cpus, memoryBytes: estimatedMemory } = parseResourceEstimate(properties);
  return { memory: read(LIMIT_PROPERTIES.memory), disk: read(LIMIT_PROPERTIES.disk), estimatedMemory, cpus };
}

/**
 * Returns an action's limits, none of which is above the worker's capacity.
 *
 * By default an action may use the whole worker with one slot, 7/8 of it with two, and never less than 3/4. A large link
 * therefore fits however many slots there are, while a runaway usually meets its own limit before the worker runs out.
 */
export function chooseLimits(
  request: LimitRequest,
  settings: ActionLimitSettings & { readonly slots: number },
  capacity: Resources,
): Resources {
  const { slots, memoryLimit, diskLimit, processLimit } = settings;
  const share = 1 - (slots - 1) / slots / 4;
  const memory = request.memory ?? Math.max(request.estimatedMemory, memoryLimit ?? share * capacity.memory);
  const processes = Math.max(MIN_DEFAULT_PROCESSES, DEFAULT_PROCESSES_PER_SLOT * slots);
  const cap = (wanted: number, most: number): number => Math.floor(Math.min(wanted, most));
  return {
    memory: cap(memory, capacity.memory),
    processes: cap(processLimit ?? Math.min(processes, share * capacity.processes), capacity.processes),
    disk: cap(request.disk ?? diskLimit ?? share * capacity.disk, capacity.disk),
    files: cap(share * capacity.files, capacity.files),
  };
}
