import { type ChainableCommander, Redis } from 'ioredis';
import { Code, errorMessage, KilnError } from '../errors.ts';
import type { Logger } from '../telemetry/log.ts';
import { SECOND } from '../units.ts';
import { Topics } from './topics.ts';

export interface RedisOptions {
  readonly host: string;
  readonly port: number;
  readonly password?: string;
  readonly db: number;
  /** How often a command waits for a connection to be made again. */
  readonly retries: number;
}

const TIMEOUT = 20 * SECOND;

/** A connection that makes itself again, and whose every failure is a `KilnError`. */
export class RedisConnection implements Disposable {
  readonly #redis: Redis;
  readonly #address: string;
  readonly #topics = new Topics();
  /** A connection that listens can do nothing else, so there is a second once something subscribes. */
  #subscriber: Redis | undefined;
  #connectionError: string | undefined;

  constructor({ retries, ...options }: RedisOptions, log: Logger) {
    this.#address = `${options.host}:${options.port}`;
    this.#redis = new Redis({
      ...options,
      maxRetriesPerRequest: retries,
      commandTimeout: TIMEOUT,
      retryStrategy: (tries) => Math.min(tries * 50, 500),
    });
    // Only the message is logged: the error itself may hold the AUTH command.
    this.#redis.on('error', ({ message }: Error) => {
      if (!this.#connectionError) log.warn(`Redis at ${this.#address} cannot be used; trying on: ${message}`);
      // The first error is the cause, and later ones only follow from it.
      this.#connectionError ??= message;
      // The client would go on in database 0, among other people's keys.
      if (/DB index|SELECT/i.test(message)) this.#redis.disconnect(true);
    });
    // It reports itself ready even on a connection that is being dropped for that reason.
    this.#redis.on('ready', async () => {
      const usable = options.db === 0 || (await this.#redis.select(options.db).catch(() => false));
      if (!usable || !this.#connectionError) return;
      log.info(`Redis at ${this.#address} answers again`);
      this.#connectionError = undefined;
    });
  }

  async run<T>(command: (redis: Redis) => Promise<T>): Promise<T> {
    try {
      return await command(this.#redis);
    } catch (error) {
      // A silent connection is dropped, so that a new one is tried. The library's own socketTimeout would do that, but its
      // timer outlives a connection that breaks, and then drops the next.
      if (errorMessage(error) === 'Command timed out' && this.#redis.status === 'ready') this.#redis.disconnect(true);
      const code = errorMessage(error).includes('OOM command') ? Code.RESOURCE_EXHAUSTED : Code.UNAVAILABLE;
      throw new KilnError(code, `Redis at ${this.#address}: ${this.#connectionError ?? errorMessage(error)}`);
    }
  }

  /** One command for each item, in one round trip. */
  runPipeline<Item>(
    items: readonly Item[],
    addCommand: (pipeline: ChainableCommander, item: Item) => unknown,
  ): Promise<unknown[]> {
    return this.run(async (redis) => {
      const pipeline = redis.pipeline();
      for (const item of items) addCommand(pipeline, item);
      return ((await pipeline.exec()) ?? []).map(([error, reply]) => {
        if (error) throw error;
        return reply;
      });
    });
  }

  /** `listener` is also called when the subscription has begun, and when messages may have been missed. */
  subscribe(channel: string, listener: () => void): Disposable {
    this.#subscriber ??= this.#connectSubscriber();
    const redis = this.#subscriber;
    const subscription = this.#topics.subscribe(channel, listener);
    if (redis.status === 'ready') redis.subscribe(channel).then(listener, () => {});
    return {
      [Symbol.dispose]: () => {
        subscription[Symbol.dispose]();
        if (redis.status === 'ready' && !this.#topics.has(channel)) redis.unsubscribe(channel).catch(() => {});
      },
    };
  }

  [Symbol.dispose](): void {
    this.#redis.disconnect();
    this.#subscriber?.disconnect();
  }

  #connectSubscriber(): Redis {
    const redis = this.#redis.duplicate({ autoResubscribe: false, keepAlive: TIMEOUT });
    // The first connection reports what is wrong.
    redis.on('error', () => {});
    redis.on('message', (channel) => this.#topics.publish(channel, ''));
    redis.on('ready', async () => {
      await Promise.allSettled(this.#topics.names.map((channel) => redis.subscribe(channel)));
      this.#topics.publishToAll();
    });
    return redis;
  }
}
