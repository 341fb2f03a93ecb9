import { zip } from '../../../lib/async/batches.ts';
import { asBuffer } from '../../../lib/bytes.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { SECOND } from '../../../lib/units.ts';
import { type ActionEntryStore, parseEntryName } from './entry-action-cache.ts';

const KEYS_PER_SCAN = 500;
const WHY_UNREAD = 'Redis evicts by use, so reading every result to see who wrote it would renew them all';

/**
 * Returns a key's value, and sets its idle time to ARGV[1] seconds, or back to what it was if that is empty. RESTORE is
 * the only command that can set an idle time. Under an LFU policy there is none, and the key is only read.
 */
const READ_AND_SET_IDLE_TIME = `
local idle = redis.pcall('OBJECT', 'IDLETIME', KEYS[1])
local value = redis.call('GET', KEYS[1])
local ttl = redis.call('PTTL', KEYS[1])
if value and type(idle) == 'number' and ttl ~= 0 then
  if ARGV[1] ~= '' then idle = ARGV[1] end
  redis.pcall('RESTORE', KEYS[1], math.max(ttl, 0), redis.call('DUMP', KEYS[1]), 'REPLACE', 'IDLETIME', idle)
end
return value`;

/**
 * Creates a store that keeps each entry as a Redis string, under the key that BuildGrid uses. `salt` is text that is
 * added to every key, so changing it starts an empty cache.
 */
export function createRedisEntryStore(connection: RedisConnection, salt: string | undefined): ActionEntryStore {
  const prefix = salt ? `action-cache.${salt}.` : 'action-cache.';
  const readAndSetIdleTime = (key: string, seconds: number | ''): Promise<unknown> =>
    connection.run((redis) => redis.callBuffer('EVAL', READ_AND_SET_IDLE_TIME, 1, key, seconds));
  return {
    description: 'the Redis action cache',
    isShared: true,
    get: async (name) => (await connection.run((redis) => redis.getBuffer(prefix + name))) ?? undefined,
    async put(name, _, value) {
      await connection.run((redis) => redis.set(prefix + name, asBuffer(value)));
    },
    async backdate(name, idleMs) {
      await readAndSetIdleTime(prefix + name, Math.floor(idleMs / SECOND));
    },
    async *scan({ isWanted, signal }) {
      const memory = await connection.run((redis) => redis.info('memory'));
      const ignoresReads = /^maxmemory:0\b|^maxmemory_policy:(noeviction|\S+-random|volatile-ttl)\b/m.test(memory);
      let cursor = '0';
      do {
        signal.throwIfAborted();
        const [next, keys] = await connection.run((redis) => redis.scan(cursor, 'COUNT', KEYS_PER_SCAN));
        const entries = keys.flatMap((key) => {
          const digest = key.startsWith(prefix) && parseEntryName(key.slice(prefix.length));
          return digest ? { key, digest } : [];
        });
        if (!ignoresReads) {
          for (const { key, digest } of entries) {
            const value = isWanted(digest.hash) ? await readAndSetIdleTime(key, '') : undefined;
            if (value instanceof Uint8Array) yield { digest, value };
            else if (value === undefined) yield { digest, whyUnread: WHY_UNREAD };
          }
        } else if (entries.length > 0) {
          const values = await connection.run((redis) => redis.mgetBuffer(entries.map(({ key }) => key)));
          for (const [{ digest }, value] of zip(entries, values)) if (value) yield { digest, value };
        }
        cursor = next;
      } while (cursor !== '0');
    },
  };
}
