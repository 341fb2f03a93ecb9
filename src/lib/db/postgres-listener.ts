import pg from 'pg';
import { sleep, Wakeup } from '../async/wakeup.ts';
import { systemClock } from '../clock.ts';
import { messageOf } from '../errors.ts';
import { attempt } from '../outcomes.ts';
import type { Logger } from '../telemetry/log.ts';
import { SECOND } from '../units.ts';
import { Topics } from './topics.ts';

/** All topics share one channel, so a subscription costs no round trip. */
export const CHANNEL = 'kiln';

const PING_INTERVAL = 10 * SECOND;
const RECONNECT_DELAY = SECOND / 2;

/** The connection that hears notifications. It is made at the first subscription, and again whenever it is lost. */
export class Listener {
  readonly #config: pg.ClientConfig;
  readonly #log: Logger;
  readonly #topics = new Topics();
  readonly #closing = new AbortController();
  #running: Promise<void> | undefined;
  #down = false;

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
        if (!this.#down) this.#log.warn(`PostgreSQL's notifications are lost; trying on: ${messageOf(error)}`);
        this.#down = true;
      }
      await client?.end().catch(() => {});
      await sleep(systemClock, RECONNECT_DELAY, signal);
    }
  }

  async #listen(client: pg.Client): Promise<void> {
    const { signal } = this.#closing;
    const trouble = new Wakeup();
    client.on('error', trouble.ring).on('notification', ({ payload = '' }) => {
      const notice = attempt((): unknown => JSON.parse(payload));
      if (Array.isArray(notice)) this.#topics.publish(String(notice[0]), String(notice[1]));
    });
    await client.connect();
    await client.query(`listen ${CHANNEL}`);
    if (this.#down) this.#log.info("PostgreSQL's notifications are back");
    this.#down = false;
    this.#topics.publishToAll();
    // A connection that only listens would never learn that its peer has vanished.
    while (!signal.aborted) {
      await client.query('select 1');
      await trouble.wait(systemClock, PING_INTERVAL, signal);
    }
  }
}
