import type { Redis } from 'ioredis';
import { errorMessage } from '../../errors.ts';

/** What a server says of itself. */
export interface RedisRole {
  /** This is `master`, `replica`, `sentinel`, or `loading` while the server reads its data. */
  readonly role: string;
  /** Tells the server from any other, and from itself before a restart. It is undefined if the server does not say. */
  readonly runId?: string;
}

export type RoleReader = (redis: Redis) => Promise<RedisRole>;

/** An ACL user may be denied INFO, which is in the category `@dangerous`, but not HELLO. A proxy may know neither. */
const READERS: readonly RoleReader[] = [readInfo, readHello];
const UNAVAILABLE_COMMAND = /^NOPERM|^NOPROTO|unknown command|unsupported command/i;

/** Reads a server's role, and returns it with the way to read it that works on this connection. */
export async function findRoleReader(redis: Redis): Promise<{ first: RedisRole; read: RoleReader }> {
  for (const read of READERS) {
    try {
      return { first: await read(redis), read };
    } catch (error) {
      if (!UNAVAILABLE_COMMAND.test(errorMessage(error))) throw error;
    }
  }
  return { first: await readPing(redis), read: readPing };
}

async function readInfo(redis: Redis): Promise<RedisRole> {
  const info = await redis.info();
  const readField = (name: string): string | undefined => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1];
  const runId = readField('run_id');
  if (readField('redis_mode') === 'sentinel' || readField('server_mode') === 'sentinel') return { role: 'sentinel' };
  if (readField('loading') === '1') return { role: 'loading', runId };
  return { role: readField('role') === 'slave' ? 'replica' : 'master', runId };
}

async function readHello(redis: Redis): Promise<RedisRole> {
  const fields = (await redis.call('HELLO', '2')) as unknown[];
  const readField = (name: string): unknown => fields[fields.indexOf(name) + 1];
  if (readField('mode') === 'sentinel') return { role: 'sentinel' };
  return { role: readField('role') === 'replica' ? 'replica' : 'master' };
}

/** A server that does not tell its role is taken to be the primary, until it refuses a write. */
async function readPing(redis: Redis): Promise<RedisRole> {
  await redis.ping();
  return { role: 'master' };
}
