import { Code, KilnError } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import { LIMIT_PROPERTIES } from '../../../protocol/platform.ts';
import type { Resource } from './capacity.ts';

const WORKER_SHORTAGES: Record<Resource, string> = {
  memory: 'memory',
  processes: 'processes',
  disk: 'disk space',
  files: 'inodes',
};

/**
 * Returns the error for an action that passed its own limit, where `capacity` is the most that the worker could give.
 * The status is FAILED_PRECONDITION, because Bazel would run the action five more times after RESOURCE_EXHAUSTED.
 */
export function limitExceededError(resource: Resource, limit: number, capacity: number): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `the action passed its ${describeLimit(resource, limit, capacity)}`);
}

/** Returns the error for an action that was killed within its limits. UNAVAILABLE makes the server run it again. */
export function workerExhaustedError(resource: Resource): KilnError {
  return new KilnError(
    Code.UNAVAILABLE,
    `the action was killed because the worker ran out of ${WORKER_SHORTAGES[resource]}`,
  );
}

/** A sparse file takes no space on the worker, but as an output it would take its whole length in the cache. */
export function outputsTooLongError(diskLimit: number): KilnError {
  return new KilnError(
    Code.FAILED_PRECONDITION,
    `the action's outputs add up to more than its disk limit of ${formatSize(diskLimit)} ` +
      `(raise it with the platform property ${LIMIT_PROPERTIES.disk}=SIZE or the worker's --disk-limit)`,
  );
}

function describeLimit(resource: Resource, limit: number, capacity: number): string {
  const advise = (property: string, flag: string, ifAtCapacity: string): string =>
    limit < capacity
      ? `raise it with the platform property ${property}=SIZE or the worker's ${flag}, up to ${formatSize(capacity)}`
      : `that is all that the worker can spare; ${ifAtCapacity}`;
  switch (resource) {
    case 'memory': {
      const advice = advise(LIMIT_PROPERTIES.memory, '--memory-limit', 'raise its --memory, or use a larger worker');
      return `memory limit of ${formatSize(limit)}, which includes /dev/shm (${advice})`;
    }
    case 'disk': {
      const advice = advise(LIMIT_PROPERTIES.disk, '--disk-limit', 'give its --work-dir more free space');
      return `disk limit of ${formatSize(limit)}, which includes /tmp, stdout and stderr (${advice})`;
    }
    case 'processes':
      return `limit of ${limit} processes and threads (raise it with the worker's --process-limit, up to ${capacity})`;
    case 'files':
      return `limit of ${limit} files (give the worker's --work-dir a disk with more free inodes)`;
  }
}
