/** Returns the `T` that serves an instance, given its validated name. Throws if this server has no such instance. */
export type InstanceLookup<T> = (instance: string) => T;
