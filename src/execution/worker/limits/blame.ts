import type { KilnError } from '../../../lib/errors.ts';
import type { Resource, Resources } from './capacity.ts';
import { limitExceededError, workerExhaustedError } from './limit-errors.ts';

/* These functions decide whether a killed action was at fault, which is final, or the worker, which earns a retry. */

/** The limits of one run, and what the worker had when it began. */
export interface ResourceAllowance {
  readonly limits: Resources;
  readonly capacity: Resources;
  /** Whether the disk was so nearly full that the disk limit says more about the worker than about the action. */
  readonly isDiskShort: boolean;
}

const NEARLY = 0.9;
/**
 * The share of the worker from which a limit is nearly all of it. Scans lag behind a fast writer, which can therefore
 * exhaust the disk before it is seen to pass a default limit. Those are at least 3/4.
 */
const NEARLY_ALL: Resources = { memory: NEARLY, processes: NEARLY, disk: 0.75, files: 0.75 };

/** Returns the error for an action that passed its limit on `resource`. */
export function explainExcess(resource: Resource, { limits, capacity, isDiskShort }: ResourceAllowance): KilnError {
  if (resource === 'disk' && isDiskShort) return workerExhaustedError(resource);
  return limitExceededError(resource, limits[resource], capacity[resource]);
}

/**
 * Returns the error for an action that held `held` when the worker ran out of `resource`. The action is at fault only if
 * it had nearly reached a limit that is nearly the whole worker, since it would then not fit on another attempt either.
 */
export function explainEviction(resource: Resource, held: number, allowance: ResourceAllowance): KilnError {
  const limit = allowance.limits[resource];
  const isOwnFault = held >= NEARLY * limit && limit >= NEARLY_ALL[resource] * allowance.capacity[resource];
  return isOwnFault ? explainExcess(resource, allowance) : workerExhaustedError(resource);
}
