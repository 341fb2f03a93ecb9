import { sleep } from '../../async/notifier.ts';
import { settlesWithin, systemClock } from '../../clock.ts';
import { errorMessage } from '../../errors.ts';
import type { Logger } from '../../telemetry/log.ts';
import { SECOND } from '../../units.ts';
import { Topics } from '../topics.ts';
import type { RedisPrimary } from './primary.ts';
import type { RedisSocket } from './socket.ts';

const PING_INTERVAL = 10 * SECOND;
const RECONNECT_DELAY = SECOND / 5;

/**
 * The connection that receives messages, since a subscribed one cannot run commands. It is made to the same server as
 * the connection for commands, and is given up whenever that is.
 */
export class RedisSubscriber implements Disposable {
  readonly #primary: RedisPrimary;
  readonly #log: Logger;
  readonly #topics = new Topics();
  readonly #closing = new AbortController();
  #socket: RedisSocket | undefined;
  #isRefusalLogged = false;

  constructor(primary: RedisPrimary, log: Logger) {
    this.#primary = primary;
    this.#log = log;
    void this.#keepListening();
  }

  subscribe(channel: string, listener: () => void): Disposable {
    const subscription = this.#topics.subscribe(channel, listener);
    // Without a connection, the next one subscribes to the channel.
    this.#socket?.redis.subscribe(channel).then(listener, this.#logRefusal);
    return {
      [Symbol.dispose]: () => {
        subscription[Symbol.dispose]();
        if (!this.#topics.has(channel)) this.#socket?.redis.unsubscribe(channel).catch(() => {});
      },
    };
  }

  /** The connection itself is closed with the primary's. */
  [Symbol.dispose](): void {
    this.#closing.abort();
  }

  async #keepListening(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      // Errors are ignored here because the connection for commands logs the same ones.
      await this.#listen().catch(() => {});
      this.#socket = undefined;
      await sleep(systemClock, RECONNECT_DELAY, signal);
    }
  }

  async #listen(): Promise<void> {
    const node = await this.#primary.connect();
    const socket = this.#primary.createSocket(node.location);
    const closeToo = (): void => socket.close();
    node.socket.redis.once('end', closeToo);
    void socket.closed.then(() => node.socket.redis.off('end', closeToo));
    socket.redis.on('message', (channel) => this.#topics.publish(channel, ''));
    await socket.open(async (redis) => {
      if ((await node.readRole(redis)).runId !== node.runId) throw new Error('this is another server');
    });
    this.#socket = socket;
    await Promise.all(this.#topics.names.map((channel) => socket.redis.subscribe(channel).catch(this.#logRefusal)));
    this.#topics.publishToAll();
    // The pings detect a dead connection, which one that only listens would never notice. A refusal is an answer too.
    while (!(await settlesWithin(systemClock, PING_INTERVAL, socket.closed))) {
      await socket.within(PING_INTERVAL, (redis) => redis.ping().catch(() => {}));
    }
  }

  readonly #logRefusal = (error: unknown): void => {
    if (this.#isRefusalLogged || !errorMessage(error).startsWith('NOPERM')) return;
    this.#isRefusalLogged = true;
    this.#log.warn(`${this.#primary.name} refuses a subscription, so live logs are late: ${errorMessage(error)}`);
  };
}
