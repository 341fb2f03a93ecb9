import { LRUCache } from 'lru-cache';
import { MiB } from '../../../lib/units.ts';
import { type ActionEntryStore, parseEntryName } from './entry-action-cache.ts';

const MAX_MEMORY_BYTES = 512 * MiB;

/** Creates an in-memory LRU store of at most `maxCount` entries and about `MAX_MEMORY_BYTES`. */
export function createMemoryEntryStore(maxCount: number): ActionEntryStore {
  const identity = { description: 'the in-memory action cache', isShared: false };
  if (maxCount === 0) return { ...identity, get: async () => undefined, put: async () => {}, async *scan() {} };
  // LRUCache's `max` option preallocates all of its slots. To bound the count without it, give each entry a minimum
  // size.
  const minEntrySize = Math.ceil(MAX_MEMORY_BYTES / maxCount);
  const values = new LRUCache<string, Uint8Array>({
    maxSize: minEntrySize * maxCount,
    sizeCalculation: ({ length }) => Math.max(minEntrySize, length),
  });
  // An entry cannot be moved back in the LRU order. Instead, later lookups of a backdated value do not renew it.
  const backdated = new WeakSet<Uint8Array>();
  return {
    ...identity,
    async get(name) {
      const value = values.peek(name);
      return value && backdated.has(value) ? value : values.get(name);
    },
    // The unused parameter is the action's hash. The value is copied, because a view would keep its whole buffer alive.
    async put(name, _, value) {
      values.set(name, new Uint8Array(value));
    },
    async backdate(name) {
      const value = values.peek(name);
      if (value) backdated.add(value);
    },
    async *scan() {
      // The names are copied first, because lookups reorder the cache while the scan waits.
      for (const name of [...values.keys()]) {
        const value = values.peek(name);
        const digest = parseEntryName(name);
        if (value && digest) yield { digest, value };
      }
    },
  };
}
