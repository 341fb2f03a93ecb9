import { LRUCache } from 'lru-cache';
import { asBuffer } from '../../../lib/bytes.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { MiB } from '../../../lib/units.ts';
import type { Entries } from './entry-cache.ts';

const MAX_MEMORY = 512 * MiB;

export function memoryEntries(maxCount: number): Entries {
  if (maxCount === 0) return { get: async () => undefined, put: async () => {} };
  // Counted as a size, since `max` would set all of its room aside at once.
  const floor = Math.ceil(MAX_MEMORY / maxCount);
  const values = new LRUCache<string, Uint8Array>({
    maxSize: floor * maxCount,
    sizeCalculation: ({ length }) => Math.max(floor, length),
  });
  return {
    get: async (name) => values.get(name),
    put: async (name, _, value) => void values.set(name, new Uint8Array(value)),
  };
}

export function redisEntries(connection: RedisConnection, salt: string | undefined): Entries {
  const prefix = salt ? `action-cache.${salt}.` : 'action-cache.';
  return {
    get: async (name) => (await connection.run((redis) => redis.getBuffer(prefix + name))) ?? undefined,
    put: async (name, _, value) => void (await connection.run((redis) => redis.set(prefix + name, asBuffer(value)))),
  };
}
