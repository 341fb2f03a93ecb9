import { isIP } from 'node:net';
import { Redis } from 'ioredis';
import { settlesWithin, systemClock } from '../../clock.ts';
import { errorMessage } from '../../errors.ts';
import { formatHostAndPort, type HostAndPort } from '../../net/hosts.ts';
import { formatDuration, SECOND } from '../../units.ts';
import type { RedisAccess } from './options.ts';

export const REDIS_COMMAND_TIMEOUT = 20 * SECOND;
const CONNECT_TIMEOUT = 5 * SECOND;

/**
 * One connection to a Redis server or a Sentinel, which is never reopened. Reconnecting is left to the caller, because
 * ioredis would reconnect to a replica, with the certificates that it started with.
 */
export class RedisSocket {
  readonly name: string;
  readonly redis: Redis;
  /** Resolves to the reason, once the connection has closed. */
  readonly closed: Promise<string>;
  readonly #hasTls: boolean;
  /** The first error is kept because it is the cause. Later ones only follow from it. */
  #problem: string | undefined;
  #onClose: (problem: string) => void = () => {};

  constructor({ host, port }: HostAndPort, { username, password, tls }: RedisAccess) {
    this.name = formatHostAndPort(host, port);
    this.#hasTls = tls !== undefined;
    this.closed = new Promise((resolve) => {
      this.#onClose = resolve;
    });
    this.redis = new Redis({
      host,
      port,
      username,
      password,
      tls: tls && { ...tls.files?.current, servername: tls.serverName ?? (isIP(host) ? undefined : host) },
      commandTimeout: REDIS_COMMAND_TIMEOUT,
      keepAlive: REDIS_COMMAND_TIMEOUT,
      disconnectTimeout: 0,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      enableReadyCheck: false,
      disableClientInfo: true,
    });
    // Only the message is kept, because the error object may contain the password from the AUTH command.
    this.redis.on('error', (error) => this.close(errorMessage(error)));
    this.redis.on('end', () => this.close('the server closed the connection'));
  }

  /** Why the connection has closed, or undefined if it has not. */
  get problem(): string | undefined {
    return this.#problem;
  }

  /** Connects, and runs `greet` as its first commands. If either fails or is slow, it closes the connection and throws. */
  async open<T>(greet: (redis: Redis) => Promise<T>): Promise<T> {
    try {
      return await this.within(CONNECT_TIMEOUT, async (redis) => {
        await redis.connect();
        return greet(redis);
      });
    } catch (error) {
      const problem = errorMessage(error);
      const mayNeedTls = !this.#hasTls && /ECONNRESET|server closed|Protocol error/.test(problem);
      throw new Error(mayNeedTls ? `${problem}; if the server requires TLS, turn it on in the config` : problem);
    }
  }

  /** Runs commands that must not fail or be slow. If they do or are, it closes the connection and throws. */
  async within<T>(ms: number, commands: (redis: Redis) => Promise<T>): Promise<T> {
    const work = commands(this.redis);
    try {
      if (await settlesWithin(systemClock, ms, work)) return await work;
      throw new Error(`there was no answer in ${formatDuration(ms)}`);
    } catch (error) {
      this.close(errorMessage(error));
      throw new Error(this.#problem);
    }
  }

  close(problem = 'the connection was closed'): void {
    if (this.#problem !== undefined) return;
    // A server that does not know a command repeats its arguments, which for AUTH include the password.
    this.#problem = problem.replace(/, with args beginning with:.*/s, '');
    this.redis.disconnect();
    this.#onClose(this.#problem);
  }
}
