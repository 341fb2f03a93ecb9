import pg from 'pg';
import { Notifier, sleep } from '../../async/notifier.ts';
import { systemClock } from '../../clock.ts';
import { errorMessage } from '../../errors.ts';
import { tryOrError } from '../../results.ts';
import { SECOND } from '../../units.ts';
import type { DatabaseLog } from '../database.ts';
import { type TopicListener, Topics } from '../topics.ts';
import type { PostgresNode } from './node.ts';
import type { PostgresPrimary } from './primary.ts';
import { closeClient } from './survey.ts';

/** All topics share this one channel, so subscribing to a topic needs no round trip to the database. */
export const NOTIFICATION_CHANNEL = 'kiln';

const PING_INTERVAL = 10 * SECOND;
const RECONNECT_DELAY = SECOND / 2;

/**
 * The connection that receives notifications. It connects to the primary at the first subscription, and again whenever
 * it or the primary is lost.
 */
export class PostgresListener {
  readonly #primary: PostgresPrimary;
  readonly #log: DatabaseLog;
  readonly #topics = new Topics();
  readonly #closing = new AbortController();
  #running: Promise<void> | undefined;
  #isDown = false;

  constructor(primary: PostgresPrimary, log: DatabaseLog) {
    this.#primary = primary;
    this.#log = log;
  }

  subscribe(topic: string, listener: TopicListener): Disposable {
    this.#running ??= this.#keepListening();
    return this.#topics.subscribe(topic, listener);
  }

  /** It ends at once unless it is waiting for the server, in which case disposing of the primary ends it. */
  async close(): Promise<void> {
    this.#closing.abort();
    await this.#running;
  }

  async #keepListening(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      try {
        const { node, client } = await this.#primary.withPrimary(connect);
        await this.#listen(node, client).finally(() => closeClient(client));
      } catch (error) {
        if (signal.aborted) return;
        if (!this.#isDown) this.#log.warn(`lost PostgreSQL's notifications; reconnecting: ${errorMessage(error)}`);
        this.#isDown = true;
      }
      await sleep(systemClock, RECONNECT_DELAY, signal);
    }
  }

  async #listen(node: PostgresNode, client: pg.Client): Promise<void> {
    const { signal } = this.#closing;
    const connectionError = new Notifier();
    let failure: Error | undefined;
    client.on('error', (error) => {
      failure ??= error;
      connectionError.notify();
    });
    client.on('notification', ({ payload = '' }) => {
      // The payload is `[topic, payload]` as JSON. Anything else on the channel is ignored.
      const notification = tryOrError((): unknown => JSON.parse(payload));
      if (Array.isArray(notification)) this.#topics.publish(String(notification[0]), String(notification[1]));
    });
    await node.query(client, `listen ${NOTIFICATION_CHANNEL}`);
    if (signal.aborted) return;
    if (this.#isDown) this.#log.info("receiving PostgreSQL's notifications again");
    this.#isDown = false;
    // Notifications may have been missed while there was no connection, so every subscriber is told to check again.
    this.#topics.publishToAll();
    // The pings detect a dead server, which a connection that only listens would never notice.
    while (!signal.aborted) {
      await node.query(client, 'select 1');
      await connectionError.wait(systemClock, PING_INTERVAL, signal);
      if (failure) throw failure;
    }
  }
}

async function connect(node: PostgresNode): Promise<{ node: PostgresNode; client: pg.Client }> {
  const client = new pg.Client({ ...node.host.config, query_timeout: PING_INTERVAL });
  node.adopt(client);
  try {
    await client.connect();
    await node.verify(client);
    return { node, client };
  } catch (error) {
    closeClient(client);
    throw error;
  }
}
