import { mkdir, open, realpath } from 'node:fs/promises';
import { dirname } from 'node:path';
import Sqlite from 'better-sqlite3';
import {
  CompiledQuery,
  type DatabaseConnection,
  type Driver,
  Kysely,
  type SqliteDatabase,
  SqliteDialect,
  SqliteDriver,
  type SqliteStatement,
} from 'kysely';
import { coalesce } from '../core/coalesce.ts';
import { Code, KilnError, messageOf } from '../core/errors.ts';
import { syncFolder } from '../core/files.ts';
import { isDiskFull } from '../core/full-disk.ts';
import { attempt } from '../core/outcomes.ts';
import { Teardown } from '../core/teardown.ts';
import { MiB, SECOND } from '../core/units.ts';
import type { Database, Transaction } from './database.ts';
import { Topics } from './topics.ts';

const CACHED_STATEMENTS = 256;
/** SQLite's own default. better-sqlite3's is eight times that, filled with pages that the kernel keeps too. */
const CACHED_KIB = 2000;

/** A transaction has the whole database to itself. */
const NO_LOCKS: Pick<Transaction<unknown>, 'lock' | 'lockFree' | 'lockName'> = {
  lock: (select) => select,
  lockFree: (select) => select,
  lockName: async () => {},
};

/** SQLite tells no process of another's commits, so each looks this often for a sign of them. */
const FOREIGN_COMMIT_POLL = 100;

export async function openSqlite(path: string): Promise<Database & AsyncDisposable> {
  await using teardown = new Teardown();
  await mkdir(dirname(path), { recursive: true });
  const connection = connect(path);
  // SQLite would sync on the event loop, once for each commit. Syncing its log from here does neither.
  const writeAheadLog = teardown.use(await open(`${path}-wal`, 'r+'));
  const syncLog = coalesce(() => writeAheadLog.datasync());
  teardown.defer(() => connection.close());
  await syncFolder(dirname(path));

  const query = new Kysely<unknown>({ dialect: new WritingDialect(cachingStatements(connection)) });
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
      const result = await inTurnOn(file, () =>
        query.transaction().execute((tx) => work({ query: tx, notify, ...NO_LOCKS })),
      );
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

function connect(path: string): Sqlite.Database {
  let connection: Sqlite.Database | undefined;
  try {
    connection = new Sqlite(path, { timeout: 5 * SECOND });
    connection.exec(`
      pragma journal_mode = wal;
      pragma synchronous = normal;
      pragma journal_size_limit = ${16 * MiB};
      pragma cache_size = -${CACHED_KIB};
      pragma foreign_keys = on;
      begin immediate; commit -- Creates the log.
    `);
    return connection;
  } catch (error) {
    connection?.close();
    // SQLite calls that an I/O error, if it is its shared memory that has no room.
    const cause = isDiskFull(dirname(path)) ? 'the disk is full' : messageOf(error);
    throw new KilnError(Code.FAILED_PRECONDITION, `cannot open the database ${path}: ${cause}`);
  }
}

function onForeignCommit(connection: Sqlite.Database, listener: () => void): Disposable {
  const version = connection.prepare('pragma data_version').pluck();
  let seen = version.get();
  const timer = setInterval(() => {
    const before = seen;
    seen = attempt(() => version.get());
    if (seen !== before) listener();
  }, FOREIGN_COMMIT_POLL).unref();
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

/** Kysely prepares each statement anew, which costs more than running most of them. */
function cachingStatements(connection: Sqlite.Database): SqliteDatabase {
  const statements = new Map<string, SqliteStatement>();
  return {
    close: () => void connection.close(),
    prepare(text) {
      if (statements.size > CACHED_STATEMENTS) statements.clear();
      const statement = statements.get(text) ?? connection.prepare(text);
      statements.set(text, statement);
      return statement;
    },
  };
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
