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
  /** How many reconnection attempts a command waits through before it fails. */
  readonly retries: number;
}

const TIMEOUT = 20 * SECOND;
/** This argument makes ioredis's `disconnect` connect again afterwards. */
const THEN_RECONNECT = true;

/** A Redis connection that reconnects by itself, and reports a failed command as a `KilnError`. */
export class RedisConnection implements Disposable {
  readonly #redis: Redis;
  readonly #address: string;
  readonly #topics = new Topics();
  /** A subscribed connection cannot run commands, so the first subscription opens this second connection. */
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
    // Only the message is logged, because the error object may contain the password from the AUTH command.
    this.#redis.on('error', ({ message }: Error) => {
      if (!this.#connectionError) log.warn(`cannot use Redis at ${this.#address}; reconnecting: ${message}`);
      // The first error is kept because it is the cause. Later ones only follow from it.
      this.#connectionError ??= message;
      // After a failed SELECT, ioredis would carry on in database 0, which may hold another application's keys.
      if (/DB index|SELECT/i.test(message)) this.#redis.disconnect(THEN_RECONNECT);
    });
    // ioredis emits `ready` even for a connection that is being dropped after a failed SELECT, so SELECT is tried
    // again.
    this.#redis.on('ready', async () => {
      const usable = options.db === 0 || (await this.#redis.select(options.db).catch(() => false));
      if (!usable || !this.#connectionError) return;
      log.info(`reconnected to Redis at ${this.#address}`);
      this.#connectionError = undefined;
    });
  }

  async run<T>(command: (redis: Redis) => Promise<T>): Promise<T> {
    try {
      return await command(this.#redis);
    } catch (error) {
      // An unresponsive connection is dropped so that ioredis reconnects. Its `socketTimeout` option would do the same,
      // but that timer outlives a connection that breaks, and then drops the next one.
      const isUnresponsive = errorMessage(error) === 'Command timed out' && this.#redis.status === 'ready';
      if (isUnresponsive) this.#redis.disconnect(THEN_RECONNECT);
      const code = errorMessage(error).includes('OOM command') ? Code.RESOURCE_EXHAUSTED : Code.UNAVAILABLE;
      throw new KilnError(code, `Redis at ${this.#address}: ${this.#connectionError ?? errorMessage(error)}`);
    }
  }

  /** Sends one command for each item in a single round trip, and returns the replies in order. */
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

  /**
   * Listens to a channel. `listener` is also called when the subscription begins, and after messages may have been
   * lost.
   */
  subscribe(channel: string, listener: () => void): Disposable {
    this.#subscriber ??= this.#connectSubscriber();
    const redis = this.#subscriber;
    const subscription = this.#topics.subscribe(channel, listener);
    // If the connection is not ready yet, its `ready` handler subscribes to the channel.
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
    // Errors are ignored here because the main connection logs the same ones.
    redis.on('error', () => {});
    redis.on('message', (channel) => this.#topics.publish(channel, ''));
    redis.on('ready', async () => {
      await Promise.allSettled(this.#topics.names.map((channel) => redis.subscribe(channel)));
      this.#topics.publishToAll();
    });
    return redis;
  }
}
