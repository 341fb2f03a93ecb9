/** Finds what serves an instance, by its checked name. Throws if this server has no such instance. */
export type InstanceLookup<T> = (instance: string) => T;
