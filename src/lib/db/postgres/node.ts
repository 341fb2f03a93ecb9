import pg from 'pg';
import { closeClient, READ_ONLY_PROBLEM, readServerState, type WritableHost } from './survey.ts';

export const REPLACED_PROBLEM = 'it has restarted, or its address now leads to another server';

const READ_ONLY_TRANSACTION = '25006';
/** PostgreSQL 14 and later report a change to one of these settings with the answer to the next statement. */
const READ_ONLY_SETTINGS = ['in_hot_standby', 'default_transaction_read_only'];

/**
 * One server for as long as it is the primary, with every connection to it. When any of them shows that it no longer
 * is, the node is lost: all are closed at once, and their statements fail.
 */
export class PostgresNode {
  /** A later survey replaces this, so that new connections get renewed certificates. */
  host: WritableHost;
  readonly #onLoss: (problem: string) => void;
  readonly #clients = new Set<pg.Client>();
  readonly #verified = new Set<pg.Client>();
  #loss: Error | undefined;
  #pendingCount = 0;
  #waitingSince = 0;
  #answerCount = 0;

  constructor(host: WritableHost, onLoss: (problem: string) => void) {
    this.host = host;
    this.#onLoss = onLoss;
  }

  get isLost(): boolean {
    return this.#loss !== undefined;
  }

  get hasConnections(): boolean {
    return this.#verified.size > 0;
  }

  /** The number of statements that have ended. */
  get answerCount(): number {
    return this.#answerCount;
  }

  /** How long statements have been waiting without an answer to any of them. */
  get silentMs(): number {
    return this.#pendingCount > 0 ? performance.now() - this.#waitingSince : 0;
  }

  /** Takes charge of a client that is about to connect. */
  adopt(client: pg.Client): void {
    this.#clients.add(client);
    // A broken connection fails its statement or leaves its pool. Without a listener, its error would end the process.
    client.on('error', () => this.#verified.delete(client));
    client.once('end', () => {
      this.#clients.delete(client);
      this.#verified.delete(client);
    });
    client.connection.on('parameterStatus', ({ parameterName, parameterValue }) => {
      if (parameterValue === 'on' && READ_ONLY_SETTINGS.includes(parameterName)) this.lose(READ_ONLY_PROBLEM);
    });
    if (this.#loss) process.nextTick(() => client.connection.stream.destroy(this.#loss));
  }

  /** Throws unless a new connection has reached this server, and the server still takes writes. */
  async verify(client: pg.Client): Promise<void> {
    const { identity, isReadOnly } = await readServerState((text) => this.query(client, text));
    if (isReadOnly) this.lose(READ_ONLY_PROBLEM);
    else if (identity !== this.host.identity) this.lose(REPLACED_PROBLEM);
    if (this.#loss) throw this.#loss;
    this.#verified.add(client);
  }

  /** An answer that arrives with the news of a demotion is discarded, because it may be stale. */
  async query(client: pg.Client, text: string, values?: unknown[]): Promise<pg.QueryResult> {
    if (this.#pendingCount++ === 0) this.#waitingSince = performance.now();
    try {
      const result = await client.query(text, values);
      if (this.#loss) throw this.#loss;
      return result;
    } catch (error) {
      if (error instanceof pg.DatabaseError && error.code === READ_ONLY_TRANSACTION) this.lose(READ_ONLY_PROBLEM);
      throw this.#loss ?? error;
    } finally {
      this.#pendingCount--;
      this.#answerCount++;
      this.#waitingSince = performance.now();
    }
  }

  lose(problem: string): void {
    if (this.#loss) return;
    this.#loss = new Error(`lost the primary at ${this.host.name}: ${problem}`);
    for (const client of this.#clients) client.connection.stream.destroy(this.#loss);
    this.#onLoss(problem);
  }

  close(): void {
    this.#loss ??= new Error('the connection was closed');
    for (const client of this.#clients) closeClient(client);
  }
}
