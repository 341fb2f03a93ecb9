import { LRUCache } from 'lru-cache';
import { asBuffer } from '../../../lib/bytes.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { MiB } from '../../../lib/units.ts';
import type { ActionEntryStore } from './entry-cache.ts';

const MAX_MEMORY_BYTES = 512 * MiB;

export function createMemoryEntryStore(maxCount: number): ActionEntryStore {
  if (maxCount === 0) return { get: async () => undefined, put: async () => {} };
  // Counted as a size, since `max` would set all of its room aside at once.
  const minEntrySize = Math.ceil(MAX_MEMORY_BYTES / maxCount);
  const values = new LRUCache<string, Uint8Array>({
    maxSize: minEntrySize * maxCount,
    sizeCalculation: ({ length }) => Math.max(minEntrySize, length),
  });
  return {
    get: async (name) => values.get(name),
    put: async (name, _, value) => void values.set(name, new Uint8Array(value)),
  };
}

export function createRedisEntryStore(connection: RedisConnection, salt: string | undefined): ActionEntryStore {
  const prefix = salt ? `action-cache.${salt}.` : 'action-cache.';
  return {
    get: async (name) => (await connection.run((redis) => redis.getBuffer(prefix + name))) ?? undefined,
    put: async (name, _, value) => void (await connection.run((redis) => redis.set(prefix + name, asBuffer(value)))),
  };
}
