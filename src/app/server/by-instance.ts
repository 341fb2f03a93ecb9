import { invalidArgument, quote } from '../../lib/errors.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { ANY_INSTANCE } from '../config/schema/names.ts';

/** `what` names the thing that an unknown instance lacks. */
export function createInstanceLookup<T>(served: ReadonlyMap<string, T>, what: string): InstanceLookup<T> {
  return (instance) => {
    const found = served.get(instance) ?? served.get(ANY_INSTANCE);
    if (found !== undefined) return found;
    const names = [...served.keys()].map(quote).join(', ') || 'none';
    throw invalidArgument('instance_name', `no instance ${quote(instance)} has ${what} here; those that do: ${names}`);
  };
}

/** For a request that names no instance: the one with the empty name, or else the first. */
export function chooseDefaultInstance(served: ReadonlyMap<string, unknown>): string {
  const [first = ''] = served.keys();
  return served.has('') || served.has(ANY_INSTANCE) ? '' : first;
}
