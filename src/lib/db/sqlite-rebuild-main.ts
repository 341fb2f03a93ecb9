/* The program that `rebuildSqlite` runs. Its argument is the path of the database. */

import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { SECOND } from '../units.ts';
import { SqliteHandle } from './sqlite-driver.ts';

const BUSY_TIMEOUT = 30 * SECOND;

if (isMainThread) {
  // Standard input ends if the server dies. The next server must not have to wait for this process's write lock.
  process.stdin.on('end', () => process.kill(process.pid, 'SIGKILL')).resume();
  new Worker(new URL(import.meta.url), { workerData: process.argv[2] })
    .on('error', (error: Error) => process.stderr.write(error.message))
    .on('exit', (code) => process.exit(code));
} else {
  const database = new SqliteHandle(workerData, { busyTimeoutMs: BUSY_TIMEOUT });
  try {
    database.exec('pragma temp_store = file; pragma auto_vacuum = incremental; vacuum');
  } finally {
    database.close();
  }
}
