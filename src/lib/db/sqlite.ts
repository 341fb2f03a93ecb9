import { type FileHandle, mkdir, open, realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import {
  CompiledQuery,
  type DatabaseConnection,
  type Driver,
  Kysely,
  type SqliteDatabase,
  SqliteDialect,
  SqliteDriver,
} from 'kysely';
import { coalesce } from '../async/coalesce.ts';
import { Teardown } from '../async/teardown.ts';
import { syncDirectory } from '../fs/files.ts';
import { tryOrError } from '../results.ts';
import type { Database, Transaction } from './database.ts';
import { SqliteConnection } from './sqlite-connection.ts';
import { Topics } from './topics.ts';

/** A transaction has the whole database to itself. */
const NO_LOCKS: Pick<Transaction<unknown>, 'lock' | 'lockSkippingLocked' | 'lockName'> = {
  lock: (select) => select,
  lockSkippingLocked: (select) => select,
  lockName: async () => {},
};

/** SQLite tells no process of another's commits, so each looks this often for a sign of them. */
const FOREIGN_COMMIT_POLL = 100;

/** On a full disk the database still opens and can be read. Writes fail with RESOURCE_EXHAUSTED until there is room. */
export async function openSqlite(path: string): Promise<Database & AsyncDisposable> {
  await using teardown = new Teardown();
  await mkdir(dirname(path), { recursive: true });
  const connection = new SqliteConnection(path);
  let writeAheadLog: FileHandle | undefined;
  teardown.defer(() => writeAheadLog?.close());
  teardown.defer(() => connection.close());
  // SQLite would sync on the event loop, once for each commit. Syncing its log from here does neither.
  const syncLog = coalesce(async () => {
    if (connection.isReadOnly) return;
    writeAheadLog ??= await openLog(path);
    await writeAheadLog.datasync();
  });
  if (!connection.isReadOnly) writeAheadLog = await openLog(path);

  const query = new Kysely<unknown>({ dialect: new WritingDialect(connection) });
  const file = await realpath(path);
  const topics = new Topics();
  teardown.use(onForeignCommit(connection, () => topics.publishToAll()));
  const opened = teardown.move();
  return {
    dialect: { bytes: 'blob', text: 'text' },
    query,
    async transaction(work, { sync = true } = {}) {
      const notices: [topic: string, payload: string][] = [];
      const notify = (topic: string, payload = ''): void => void notices.push([topic, payload]);
      const result = await inTurnOn(file, () => {
        connection.refresh();
        return query.transaction().execute((tx) => work({ query: tx, notify, ...NO_LOCKS }));
      }).catch((error) => {
        throw connection.explain(error);
      });
      for (const [topic, payload] of notices) topics.publish(topic, payload);
      if (sync) await syncLog();
      return result;
    },
    subscribe: (topic, listener) => topics.subscribe(topic, listener),
    [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose](),
  };
}

const lastTransactionOn = new Map<string, Promise<unknown>>();

/** SQLite waits for a lock by blocking, which would stop the transaction of this same process that holds it. */
function inTurnOn<T>(file: string, transaction: () => Promise<T>): Promise<T> {
  const result = (lastTransactionOn.get(file) ?? Promise.resolve()).then(transaction);
  const leave = (): void => void (lastTransactionOn.get(file) === ended && lastTransactionOn.delete(file));
  const ended: Promise<void> = result.then(leave, leave);
  lastTransactionOn.set(file, ended);
  return result;
}

/** SQLite has just created the log, so its name is not yet durable. */
async function openLog(path: string): Promise<FileHandle> {
  await syncDirectory(dirname(path));
  return open(`${path}-wal`, 'r+');
}

function onForeignCommit(connection: SqliteConnection, listener: () => void): Disposable {
  let seen: unknown = connection.dataVersion();
  const timer = setInterval(() => {
    const before = seen;
    seen = tryOrError(() => {
      connection.refresh();
      return connection.dataVersion();
    });
    if (seen !== before) listener();
  }, FOREIGN_COMMIT_POLL).unref();
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

class WritingDialect extends SqliteDialect {
  readonly #database: SqliteDatabase;

  constructor(database: SqliteDatabase) {
    super({ database });
    this.#database = database;
  }

  override createDriver(): Driver {
    return new WritingDriver({ database: this.#database });
  }
}

class WritingDriver extends SqliteDriver {
  /** Takes the write lock first. Taken later, it fails without waiting if another process wrote in between. */
  override async beginTransaction(connection: DatabaseConnection): Promise<void> {
    await connection.executeQuery(CompiledQuery.raw('begin immediate'));
  }

  /** After a full disk or an I/O error SQLite has rolled back by itself, and saying so would hide the cause. */
  override async rollbackTransaction(connection: DatabaseConnection): Promise<void> {
    await super.rollbackTransaction(connection).catch(() => {});
  }
}
