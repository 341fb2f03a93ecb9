import type { ChainableCommander, Redis } from 'ioredis';
import { Code, errorMessage, KilnError } from '../errors.ts';
import type { Logger } from '../telemetry/log.ts';
import type { RedisOptions } from './redis/options.ts';
import { RedisPrimary } from './redis/primary.ts';
import { REDIS_COMMAND_TIMEOUT, type RedisSocket } from './redis/socket.ts';
import { RedisSubscriber } from './redis/subscriber.ts';

/** After one of these errors, the server is no longer the primary or has stopped answering. */
const CONNECTION_ENDING_ERROR = /\b(READONLY|MASTERDOWN|LOADING)\b|^Command timed out$/;

/** A connection to the Redis primary that follows it through failovers, and reports a failure as a `KilnError`. */
export class RedisConnection implements Disposable {
  readonly #primary: RedisPrimary;
  readonly #retries: number;
  readonly #log: Logger;
  #subscriber: RedisSubscriber | undefined;

  constructor(options: RedisOptions, log: Logger) {
    this.#primary = new RedisPrimary(options, log);
    this.#retries = options.retries;
    this.#log = log;
  }

  /** Counts the times that the connection has moved to a server which may lack the latest writes. */
  readonly countFailovers = (): number => this.#primary.failoverCount;

  /** Runs `command`, and again on the next connection if its own is lost. It must be safe to repeat. */
  async run<T>(command: (redis: Redis) => Promise<T>): Promise<T> {
    const giveUpAt = performance.now() + REDIS_COMMAND_TIMEOUT;
    for (let retries = 0; ; retries++) {
      let socket: RedisSocket | undefined;
      try {
        ({ socket } = await this.#primary.connect());
        return await command(socket.redis);
      } catch (error) {
        const message = errorMessage(error);
        if (CONNECTION_ENDING_ERROR.test(message)) socket?.close(message);
        const isDisconnected = !socket || socket.problem !== undefined || !socket.redis.stream.writable;
        const mayRetry = retries < this.#retries && performance.now() < giveUpAt && !this.#primary.isClosed;
        if (isDisconnected) socket?.close('the server closed the connection');
        if (isDisconnected && mayRetry) continue;
        const code = message.includes('OOM command') ? Code.RESOURCE_EXHAUSTED : Code.UNAVAILABLE;
        throw new KilnError(code, `${this.#primary.name}: ${socket?.problem ?? message}`);
      }
    }
  }

  /** Sends one command for each item in a single round trip, and returns the replies in order. */
  async runPipeline<Item>(
    items: readonly Item[],
    addCommand: (pipeline: ChainableCommander, item: Item) => unknown,
  ): Promise<unknown[]> {
    if (items.length === 0) return [];
    return this.run(async (redis) => {
      const pipeline = redis.pipeline();
      for (const item of items) addCommand(pipeline, item);
      return ((await pipeline.exec()) ?? []).map(([error, reply]) => {
        if (error) throw error;
        return reply;
      });
    });
  }

  /**
   * Listens to a channel. `listener` is also called when the subscription begins, and after messages may have been
   * lost.
   */
  subscribe(channel: string, listener: () => void): Disposable {
    this.#subscriber ??= new RedisSubscriber(this.#primary, this.#log);
    if (this.#primary.isClosed) this.#subscriber[Symbol.dispose]();
    return this.#subscriber.subscribe(channel, listener);
  }

  [Symbol.dispose](): void {
    this.#subscriber?.[Symbol.dispose]();
    this.#primary[Symbol.dispose]();
  }
}
