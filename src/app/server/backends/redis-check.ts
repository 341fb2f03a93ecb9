import { randomUUID } from 'node:crypto';
import type { Redis } from 'ioredis';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { errorMessage } from '../../../lib/errors.ts';
import { type BackendCheck, type BackendFault, runCheckStep } from '../../../lib/health/backend-check.ts';
import { MINUTE } from '../../../lib/units.ts';

const ADVICE: readonly [RegExp, string][] = [
  [/WRONGPASS|NOAUTH|invalid password|ERR AUTH/i, 'check the password'],
  [/NOPERM|unknown command/i, "allow Kiln's user this command, on every key"],
  [/DB index|SELECT is not allowed/i, 'set db to a database that this Redis has'],
  [/READONLY|read-only/, 'give the address of the primary, not that of a replica'],
  [/MOVED|CROSSSLOT|CLUSTERDOWN/, 'use a Redis that is not in cluster mode'],
  [/MISCONF/, "see Redis's log for why it cannot save to its disk"],
  [/certificate|TLS|SSL/, 'check the TLS settings'],
];

export interface RedisCheckOptions {
  readonly writes: boolean;
  /** Whether the component runs scripts and deletes keys. The others need neither right. */
  readonly runsScripts: boolean;
  /** Whether Redis must not evict keys. */
  readonly holdsIndex: boolean;
}

/** Checks Redis with a key that expires by itself. */
export function createRedisCheck(
  connection: RedisConnection,
  { writes, runsScripts, holdsIndex }: RedisCheckOptions,
): BackendCheck {
  const key = `kiln-check.${randomUUID()}`;
  const step = <T>(action: string, command: (redis: Redis) => Promise<T>): Promise<T> =>
    runCheckStep(action, explainRedisError, () => connection.run(command));
  const ping = async (): Promise<void> => void (await step('read a key', (redis) => redis.get(key)));
  return {
    ping,
    async check() {
      await ping();
      if (!writes) return [];
      await step('write a key', (redis) => redis.set(key, '', 'PX', MINUTE));
      if (runsScripts) await step('run a script', (redis) => redis.eval("return redis.call('get', KEYS[1])", 1, key));
      const deleting = step('delete a key', (redis) => redis.unlink(key));
      await (runsScripts ? deleting : deleting.catch(() => {}));
      // A managed Redis may forbid INFO.
      const memory = holdsIndex ? await connection.run((redis) => redis.info('memory')).catch(() => '') : '';
      const [, policy] = /^maxmemory_policy:(allkeys-\S+)/m.exec(memory) ?? [];
      if (!policy || /^maxmemory:0\b/m.test(memory)) return [];
      return [{ detail: `its policy ${policy} can evict the whole index`, fix: 'set maxmemory-policy to noeviction' }];
    },
  };
}

function explainRedisError(error: unknown): BackendFault {
  // The backend's name has the address already.
  const detail = errorMessage(error)
    .replace(/^Redis .*?: /, '')
    .replace(/\.$/, '');
  if (/OOM command/.test(detail)) return { detail, fix: 'raise its maxmemory, or let it evict keys', isFull: true };
  const [, fix = 'check its address, and that it is running'] = ADVICE.find(([pattern]) => pattern.test(detail)) ?? [];
  return { detail, fix };
}
