/*
 * The `Database` interface on a SQLite file, which several processes may share. Statements run synchronously on the
 * calling thread, and write transactions run one at a time. Only the waits for the disk and the lock are asynchronous.
 */

import { type FileHandle, mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Kysely, SqliteDialect } from 'kysely';
import { coalesce } from '../async/coalesce.ts';
import { Teardown } from '../async/teardown.ts';
import { syncDirectory } from '../fs/files.ts';
import type { Database } from './database.ts';
import { SqliteConnection } from './sqlite-connection.ts';
import { SqliteGroupCommit } from './sqlite-group-commit.ts';
import { SqliteNotifications } from './sqlite-notifications.ts';

/**
 * Opens a database, and creates it if it is missing. On a full disk it still opens and can be read, and writes fail
 * with RESOURCE_EXHAUSTED until there is room.
 */
export async function openSqlite(path: string, pageCacheBytes?: number): Promise<Database & AsyncDisposable> {
  await using teardown = new Teardown();
  await mkdir(dirname(path), { recursive: true });
  const connection = new SqliteConnection(path, pageCacheBytes);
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

  const query = new Kysely<unknown>({ dialect: new SqliteDialect({ database: connection }) });
  const notifications = teardown.use(new SqliteNotifications(connection));
  const commits = new SqliteGroupCommit({ connection, query, notifications });
  // Setup has succeeded, so the cleanup moves from the end of this function to the disposal of the database.
  const opened = teardown.move();
  return {
    dialect: { bytes: 'blob', text: 'text' },
    query,
    async transaction(work, { sync = true } = {}) {
      const result = await commits.run(work);
      if (sync) await syncLog();
      return result;
    },
    subscribe: (topic, listener) => notifications.subscribe(topic, listener),
    [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose](),
  };
}

/** Opens the write-ahead log. SQLite has just created it, so its directory is synced to make the new entry durable. */
async function openLog(path: string): Promise<FileHandle> {
  await syncDirectory(dirname(path));
  return open(`${path}-wal`, 'r+');
}
