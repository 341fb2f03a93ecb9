import { type FileHandle, mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { coalesce } from '../async/coalesce.ts';
import { Teardown } from '../async/teardown.ts';
import { syncDirectory } from '../fs/files.ts';
import type { TransactionOptions } from './database.ts';
import { SqliteConnection, type SqliteOptions } from './sqlite-connection.ts';
import { type GroupCommitOptions, SqliteGroupCommit, type SqliteTransaction } from './sqlite-group-commit.ts';
import { SqliteNotifications } from './sqlite-notifications.ts';
import type { TopicListener } from './topics.ts';

/**
 * An open SQLite file, which several processes may share. Statements run synchronously on the calling thread, and write
 * transactions run one at a time. Only the waits for the disk and the lock are asynchronous. This module does not load
 * Kysely, so a thread that only runs the statements of another starts quickly.
 */
export interface SqliteFile extends AsyncDisposable {
  /** The connection on which transactions run. */
  readonly writer: SqliteConnection;
  /** Returns a second connection, whose reads see only what is committed and do not wait for a transaction. */
  getReader(): SqliteConnection;
  transaction<T>(work: (tx: SqliteTransaction) => Promise<T>, options?: TransactionOptions): Promise<T>;
  /** Waits until the commits so far are on disk. */
  sync(): Promise<void>;
  subscribe(topic: string, listener: TopicListener): Disposable;
}

/**
 * Opens a database, and creates it if it is missing. On a full disk it still opens and can be read, and writes fail
 * with RESOURCE_EXHAUSTED until there is room.
 */
export async function openSqliteFile(
  path: string,
  { holdConnection, ...options }: SqliteOptions & Pick<GroupCommitOptions, 'holdConnection'> = {},
): Promise<SqliteFile> {
  await using teardown = new Teardown();
  await mkdir(dirname(path), { recursive: true });
  const connection = new SqliteConnection(path, options);
  let reader: SqliteConnection | undefined;
  let writeAheadLog: FileHandle | undefined;
  teardown.defer(() => writeAheadLog?.close());
  teardown.defer(() => connection.close());
  teardown.defer(() => {
    reader?.close();
    // A read that comes late fails on this closed connection, instead of opening another.
    reader = connection;
  });
  // SQLite's own sync would block the event loop at each commit. This one runs on the thread pool, and concurrent
  // commits share it.
  const syncLog = coalesce(async () => {
    if (connection.isReadOnly) return;
    writeAheadLog ??= await openLog(path);
    await writeAheadLog.datasync();
  });
  if (!connection.isReadOnly) writeAheadLog = await openLog(path);

  const notifications = teardown.use(new SqliteNotifications(connection));
  const commits = new SqliteGroupCommit({ connection, holdConnection, notifications });
  // Setup has succeeded, so the cleanup moves from the end of this function to the disposal of the database.
  const opened = teardown.move();
  return {
    writer: connection,
    getReader() {
      // On a full disk nothing is uncommitted, and a second read-only connection would keep the first from reopening.
      if (connection.isReadOnly) return connection;
      reader ??= new SqliteConnection(path, options);
      return reader;
    },
    async transaction(work, { sync = true } = {}) {
      const result = await commits.run(work);
      if (sync) await syncLog();
      return result;
    },
    sync: syncLog,
    subscribe: (topic, listener) => notifications.subscribe(topic, listener),
    [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose](),
  };
}

/** Opens the write-ahead log. SQLite has just created it, so its directory is synced to make the new entry durable. */
async function openLog(path: string): Promise<FileHandle> {
  await syncDirectory(dirname(path));
  return open(`${path}-wal`, 'r+');
}
