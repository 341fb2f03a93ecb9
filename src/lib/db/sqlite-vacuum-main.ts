/* The program that `runVacuum` runs. Its arguments are the path of the database, and perhaps that of its copy. */

import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { SECOND } from '../units.ts';
import { openSqliteReadOnly } from './sqlite-connection.ts';
import { SqliteHandle } from './sqlite-driver.ts';

const BUSY_TIMEOUT = 30 * SECOND;

if (isMainThread) {
  // Standard input ends if the parent dies. A server must not have to wait for this process's lock after that.
  process.stdin.on('end', () => process.kill(process.pid, 'SIGKILL')).resume();
  new Worker(new URL(import.meta.url), { workerData: process.argv.slice(2) })
    .on('error', (error: Error) => process.stderr.write(error.message))
    .on('exit', (code) => process.exit(code));
} else {
  const [path, copyPath] = workerData as [string, string?];
  const database = copyPath ? openSqliteReadOnly(path) : new SqliteHandle(path, { busyTimeoutMs: BUSY_TIMEOUT });
  try {
    if (copyPath) {
      // The copy takes this setting. Without it, SQLite would sync the copy before it let go of the log.
      database.exec('pragma synchronous = off');
      database.prepare('vacuum into ?').run([copyPath]);
    } else {
      database.exec('pragma temp_store = file; pragma auto_vacuum = incremental; vacuum');
    }
  } finally {
    database.close();
  }
}
