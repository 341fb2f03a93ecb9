import { invalidArgument, quote } from '../../lib/errors.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { ANY_INSTANCE } from '../config/schema/names.ts';

/**
 * Returns a function that finds an instance's value, falling back to the instance `*`. For any other name it throws
 * INVALID_ARGUMENT, and the message uses `what` (such as "a CAS") to say what that instance lacks.
 */
export function createInstanceLookup<T>(served: ReadonlyMap<string, T>, what: string): InstanceLookup<T> {
  return (instance) => {
    const found = served.get(instance) ?? served.get(ANY_INSTANCE);
    if (found !== undefined) return found;
    const names = [...served.keys()].map(quote).join(', ') || 'none';
    throw invalidArgument('instance_name', `no instance ${quote(instance)} has ${what} here; those that do: ${names}`);
  };
}

/** Chooses the instance for a request that names none: the empty name if that is served, or else the first instance. */
export function chooseDefaultInstance(served: ReadonlyMap<string, unknown>): string {
  const [first = ''] = served.keys();
  return served.has('') || served.has(ANY_INSTANCE) ? '' : first;
}
