import {
  type DatabaseConnection,
  DummyDriver,
  Kysely,
  type QueryResult,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from 'kysely';
import type { CallPort } from '../../threads/call-port.ts';
import { type Database, SQLITE_DIALECT, type Transaction, type TransactionOptions } from '../database.ts';
import { NO_LOCKS } from '../sqlite-group-commit.ts';
import { type TopicListener, type TopicNotification, Topics } from '../topics.ts';
import type { StatementMethods, StatementResult } from './messages.ts';

type StatementPort = Pick<CallPort<StatementMethods>, 'call' | 'notify'>;
type Execute = (text: string, parameters: readonly unknown[]) => Promise<StatementResult>;

/**
 * The `Database` interface on a SQLite file that another thread has open. Queries are built on the calling thread, and
 * each statement is one call to a `StatementServer`. A transaction holds the write lock from its first statement to its
 * end, across those calls, so work with many statements is better done in that thread. Reads never wait for it.
 */
export class RemoteSqlite implements Database {
  readonly dialect = SQLITE_DIALECT;
  readonly query: Kysely<unknown>;
  /** The owner of the port publishes the file's notifications here. */
  readonly topics = new Topics();
  readonly #getPort: () => StatementPort;
  #nextTransaction = 0;

  /** `getPort` may return a new port after the thread has died. It throws if the database is closed. */
  constructor(getPort: () => StatementPort) {
    this.#getPort = getPort;
    this.query = createQueryBuilder(async (text, parameters) => getPort().call('execute', { text, parameters }));
  }

  async transaction<T>(work: (tx: Transaction<unknown>) => Promise<T>, options: TransactionOptions = {}): Promise<T> {
    const transaction = this.#nextTransaction++;
    const notifications: TopicNotification[] = [];
    const effects: (() => void)[] = [];
    // A transaction stays on one port, so it cannot go on in a new thread after its first statements were lost.
    let port: StatementPort | undefined;
    const begin = (): StatementPort => {
      if (port) return port;
      port = this.#getPort();
      port.notify('begin', transaction);
      return port;
    };
    const execute: Execute = async (text, parameters) => begin().call('execute', { transaction, text, parameters });
    let result: T;
    try {
      result = await work({
        kind: 'sqlite',
        query: createQueryBuilder(execute),
        execute: async (text, parameters) => (await execute(text, parameters)).rows,
        notify: (topic, payload = '') => void notifications.push([topic, payload]),
        afterCommit: (effect) => void effects.push(effect),
        ...NO_LOCKS,
      });
    } catch (error) {
      port?.notify('rollBack', transaction);
      throw error;
    }
    await begin().call('commit', { transaction, notifications, sync: options.sync });
    for (const effect of effects) effect();
    return result;
  }

  subscribe(topic: string, listener: TopicListener): Disposable {
    return this.topics.subscribe(topic, listener);
  }
}

function createQueryBuilder(execute: Execute): Kysely<unknown> {
  const connection: DatabaseConnection = {
    executeQuery: <Row>({ sql, parameters }: { sql: string; parameters: readonly unknown[] }) =>
      execute(sql, parameters) as Promise<QueryResult<Row>>,
    streamQuery() {
      throw new Error('a query cannot be streamed from another thread; read it in pages');
    },
  };
  return new Kysely({
    dialect: {
      // Kiln does not use Kysely's own transactions, so the driver only has to hand out the connection.
      createDriver: () => Object.assign(new DummyDriver(), { acquireConnection: async () => connection }),
      createQueryCompiler: () => new SqliteQueryCompiler(),
      createAdapter: () => new SqliteAdapter(),
      createIntrospector: (db) => new SqliteIntrospector(db),
    },
  });
}
