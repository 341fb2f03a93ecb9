import pg from 'pg';
import { Notifier, sleep } from '../async/notifier.ts';
import { systemClock } from '../clock.ts';
import { errorMessage } from '../errors.ts';
import { tryOrError } from '../results.ts';
import type { Logger } from '../telemetry/log.ts';
import { SECOND } from '../units.ts';
import { Topics } from './topics.ts';

/** All topics share one channel, so a subscription costs no round trip. */
export const NOTIFICATION_CHANNEL = 'kiln';

const PING_INTERVAL = 10 * SECOND;
const RECONNECT_DELAY = SECOND / 2;

/** The connection that hears notifications. It is made at the first subscription, and again whenever it is lost. */
export class PostgresListener {
  readonly #config: pg.ClientConfig;
  readonly #log: Logger;
  readonly #topics = new Topics();
  readonly #closing = new AbortController();
  #running: Promise<void> | undefined;
  #isDown = false;

  constructor(config: pg.ClientConfig, log: Logger) {
    this.#config = { ...config, query_timeout: PING_INTERVAL };
    this.#log = log;
  }

  subscribe(topic: string, listener: (payload: string) => void): Disposable {
    this.#running ??= this.#keepListening();
    return this.#topics.subscribe(topic, listener);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#running;
  }

  async #keepListening(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      let client: pg.Client | undefined;
      try {
        client = new pg.Client(this.#config);
        await this.#listen(client);
      } catch (error) {
        if (!this.#isDown) this.#log.warn(`PostgreSQL's notifications are lost; trying on: ${errorMessage(error)}`);
        this.#isDown = true;
      }
      await client?.end().catch(() => {});
      await sleep(systemClock, RECONNECT_DELAY, signal);
    }
  }

  async #listen(client: pg.Client): Promise<void> {
    const { signal } = this.#closing;
    const connectionError = new Notifier();
    client.on('error', connectionError.notify).on('notification', ({ payload = '' }) => {
      const notification = tryOrError((): unknown => JSON.parse(payload));
      if (Array.isArray(notification)) this.#topics.publish(String(notification[0]), String(notification[1]));
    });
    await client.connect();
    await client.query(`listen ${NOTIFICATION_CHANNEL}`);
    if (this.#isDown) this.#log.info("PostgreSQL's notifications are back");
    this.#isDown = false;
    this.#topics.publishToAll();
    // A connection that only listens would never learn that its peer has vanished.
    while (!signal.aborted) {
      await client.query('select 1');
      await connectionError.wait(systemClock, PING_INTERVAL, signal);
    }
  }
}
