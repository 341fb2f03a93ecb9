import { LRUCache } from 'lru-cache';
import { asBuffer } from '../../../lib/bytes.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { MiB } from '../../../lib/units.ts';
import type { ActionEntryStore } from './entry-action-cache.ts';

const MAX_MEMORY_BYTES = 512 * MiB;

/** Creates an in-memory LRU store of at most `maxCount` entries and about `MAX_MEMORY_BYTES`. */
export function createMemoryEntryStore(maxCount: number): ActionEntryStore {
  if (maxCount === 0) return { get: async () => undefined, put: async () => {} };
  // LRUCache's `max` option preallocates all of its slots. To bound the count without it, give each entry a minimum
  // size.
  const minEntrySize = Math.ceil(MAX_MEMORY_BYTES / maxCount);
  const values = new LRUCache<string, Uint8Array>({
    maxSize: minEntrySize * maxCount,
    sizeCalculation: ({ length }) => Math.max(minEntrySize, length),
  });
  return {
    get: async (name) => values.get(name),
    // The unused parameter is the action's hash. The value is copied, because a view would keep its whole buffer alive.
    async put(name, _, value) {
      values.set(name, new Uint8Array(value));
    },
  };
}

/**
 * Creates a store that keeps each entry as a Redis string, under the key that BuildGrid uses. `salt` is text that is
 * added to every key, so changing it starts an empty cache.
 */
export function createRedisEntryStore(connection: RedisConnection, salt: string | undefined): ActionEntryStore {
  const prefix = salt ? `action-cache.${salt}.` : 'action-cache.';
  return {
    get: async (name) => (await connection.run((redis) => redis.getBuffer(prefix + name))) ?? undefined,
    async put(name, _, value) {
      await connection.run((redis) => redis.set(prefix + name, asBuffer(value)));
    },
  };
}
