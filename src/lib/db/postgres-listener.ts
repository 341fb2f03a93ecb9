import pg from 'pg';
import { Notifier, sleep } from '../async/notifier.ts';
import { systemClock } from '../clock.ts';
import { errorMessage } from '../errors.ts';
import { tryOrError } from '../results.ts';
import { SECOND } from '../units.ts';
import type { DatabaseLog } from './database.ts';
import { type TopicListener, Topics } from './topics.ts';

/** All topics share this one channel, so subscribing to a topic needs no round trip to the database. */
export const NOTIFICATION_CHANNEL = 'kiln';

const PING_INTERVAL = 10 * SECOND;
const RECONNECT_DELAY = SECOND / 2;

/** The connection that receives notifications. It connects at the first subscription, and reconnects if it is lost. */
export class PostgresListener {
  readonly #config: pg.ClientConfig;
  readonly #log: DatabaseLog;
  readonly #topics = new Topics();
  readonly #closing = new AbortController();
  #running: Promise<void> | undefined;
  #isDown = false;

  constructor(config: pg.ClientConfig, log: DatabaseLog) {
    this.#config = { ...config, query_timeout: PING_INTERVAL };
    this.#log = log;
  }

  subscribe(topic: string, listener: TopicListener): Disposable {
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
        if (!this.#isDown) this.#log.warn(`lost PostgreSQL's notifications; reconnecting: ${errorMessage(error)}`);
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
      // The payload is `[topic, payload]` as JSON. Anything else on the channel is ignored.
      const notification = tryOrError((): unknown => JSON.parse(payload));
      if (Array.isArray(notification)) this.#topics.publish(String(notification[0]), String(notification[1]));
    });
    await client.connect();
    await client.query(`listen ${NOTIFICATION_CHANNEL}`);
    if (this.#isDown) this.#log.info("receiving PostgreSQL's notifications again");
    this.#isDown = false;
    // Notifications may have been missed while there was no connection, so every subscriber is told to check again.
    this.#topics.publishToAll();
    // The pings detect a dead server, which a connection that only listens would never notice.
    while (!signal.aborted) {
      await client.query('select 1');
      // An error ends this wait early. The next ping then throws, which causes the reconnection.
      await connectionError.wait(systemClock, PING_INTERVAL, signal);
    }
  }
}
