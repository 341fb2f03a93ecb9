/*
 * The `Database` interface on a SQLite file, which several processes may share. Statements run synchronously on the
 * calling thread, and write transactions run one at a time. Only the wait for the disk is asynchronous.
 */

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
import { SerialQueue } from '../async/serial-queue.ts';
import { Teardown } from '../async/teardown.ts';
import { syncDirectory } from '../fs/files.ts';
import { tryOrError } from '../results.ts';
import type { Database, Transaction } from './database.ts';
import { SqliteConnection } from './sqlite-connection.ts';
import { Topics } from './topics.ts';

/** Row and name locks are not needed, because a transaction holds the write lock of the whole database. */
const NO_LOCKS: Pick<Transaction<unknown>, 'lock' | 'lockSkippingLocked' | 'lockName'> = {
  lock: (select) => select,
  lockSkippingLocked: (select) => select,
  lockName: async () => {},
};

/** SQLite does not notify a process of another's commits, so each process polls for them at this interval. */
const COMMIT_POLL_MS = 100;

/**
 * Opens a database, and creates it if it is missing. On a full disk it still opens and can be read, and writes fail
 * with RESOURCE_EXHAUSTED until there is room.
 */
export async function openSqlite(path: string): Promise<Database & AsyncDisposable> {
  await using teardown = new Teardown();
  await mkdir(dirname(path), { recursive: true });
  const connection = new SqliteConnection(path);
  let writeAheadLog: FileHandle | undefined;
  teardown.defer(() => writeAheadLog?.close());
  teardown.defer(() => connection.close());
  // SQLite's own sync would block the event loop at each commit. This one runs on the thread pool, and concurrent
  // commits share it.
  const syncLog = coalesce(async () => {
    if (connection.isReadOnly) return;
    writeAheadLog ??= await openLog(path);
    await writeAheadLog.datasync();
  });
  if (!connection.isReadOnly) writeAheadLog = await openLog(path);

  const query = new Kysely<unknown>({ dialect: new ImmediateDialect(connection) });
  const file = await realpath(path);
  const topics = new Topics();
  teardown.use(watchOtherConnections(connection, () => topics.publishToAll()));
  // Setup has succeeded, so the cleanup moves from the end of this function to the disposal of the database.
  const opened = teardown.move();
  return {
    dialect: { bytes: 'blob', text: 'text' },
    query,
    async transaction(work, { sync = true } = {}) {
      const notifications: [topic: string, payload: string][] = [];
      const notify = (topic: string, payload = ''): void => void notifications.push([topic, payload]);
      const result = await runSerially(file, () => {
        connection.refresh();
        return query.transaction().execute((tx) => work({ query: tx, notify, ...NO_LOCKS }));
      }).catch((error) => {
        throw connection.explain(error);
      });
      for (const [topic, payload] of notifications) topics.publish(topic, payload);
      if (sync) await syncLog();
      return result;
    },
    subscribe: (topic, listener) => topics.subscribe(topic, listener),
    [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose](),
  };
}

const queuesByFile = new Map<string, SerialQueue>();

/**
 * Runs this thread's transactions on one file one after another, even across connections. SQLite waits for a lock by
 * blocking the thread, so a transaction that held the lock on the same thread could never finish.
 */
async function runSerially<T>(file: string, transaction: () => Promise<T>): Promise<T> {
  const queue = queuesByFile.get(file) ?? new SerialQueue();
  queuesByFile.set(file, queue);
  try {
    return await queue.run(transaction);
  } finally {
    if (queue.size === 0 && queuesByFile.get(file) === queue) queuesByFile.delete(file);
  }
}

/** Opens the write-ahead log. SQLite has just created it, so its directory is synced to make the new entry durable. */
async function openLog(path: string): Promise<FileHandle> {
  await syncDirectory(dirname(path));
  return open(`${path}-wal`, 'r+');
}

/** Calls `listener` when another connection may have committed. */
function watchOtherConnections(connection: SqliteConnection, listener: () => void): Disposable {
  let seen: unknown = connection.dataVersion();
  const timer = setInterval(() => {
    const before = seen;
    // A failure yields a new error object, which counts as a change.
    seen = tryOrError(() => {
      connection.refresh();
      return connection.dataVersion();
    });
    if (seen !== before) listener();
  }, COMMIT_POLL_MS).unref();
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

/** Kysely's SQLite dialect, with transactions that start with `begin immediate`. */
class ImmediateDialect extends SqliteDialect {
  readonly #database: SqliteDatabase;

  constructor(database: SqliteDatabase) {
    super({ database });
    this.#database = database;
  }

  override createDriver(): Driver {
    return new ImmediateDriver({ database: this.#database });
  }
}

class ImmediateDriver extends SqliteDriver {
  /**
   * Takes the write lock at the start. A later upgrade to it would fail immediately if another process had written
   * meanwhile.
   */
  override async beginTransaction(connection: DatabaseConnection): Promise<void> {
    await connection.executeQuery(CompiledQuery.raw('begin immediate'));
  }

  /**
   * After a full disk or an I/O error SQLite has already rolled back. The error of a second rollback would hide the
   * cause.
   */
  override async rollbackTransaction(connection: DatabaseConnection): Promise<void> {
    await super.rollbackTransaction(connection).catch(() => {});
  }
}
