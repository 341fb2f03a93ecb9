import { realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { Code, KilnError } from '../errors.ts';
import { formatSize, GiB, HOUR } from '../units.ts';
import { runVacuum } from './sqlite-vacuum.ts';

const LOG_POLL_MS = 50;
const COPY_TIMEOUT = 2 * HOUR;

/** Returns the most that a copy of a database can take: the size of its file and of its write-ahead log. */
export function measureSqlite(path: string): number {
  return statSync(path).size + measureLog(path);
}

/**
 * Copies a SQLite database as it is at one moment, without its free pages, while others read and write it. Its
 * write-ahead log cannot start again meanwhile, so the copy is given up if that grows by over `maxLogGrowth` bytes.
 */
export async function copySqlite(path: string, into: string, signal: AbortSignal, maxLogGrowth = GiB): Promise<void> {
  const maxLogSize = measureLog(path) + maxLogGrowth;
  const overflow = new AbortController();
  const watch = setInterval(() => {
    if (measureLog(path) > maxLogSize) overflow.abort();
  }, LOG_POLL_MS);
  try {
    const either = AbortSignal.any([signal, overflow.signal]);
    await runVacuum(path, { into, tempDir: dirname(into), timeoutMs: COPY_TIMEOUT, signal: either });
  } catch (error) {
    if (!overflow.signal.aborted) throw KilnError.from(error).withContext(`cannot copy the database ${path}`);
    const problem = `its write-ahead log grew by over ${formatSize(maxLogGrowth)} meanwhile, a fixed limit`;
    throw new KilnError(Code.ABORTED, `stopped copying the database ${path}: ${problem}; try again at a quieter time`);
  } finally {
    clearInterval(watch);
  }
}

/** SQLite keeps the log beside the file that a symbolic link leads to. */
function measureLog(path: string): number {
  try {
    return statSync(`${realpathSync(path)}-wal`).size;
  } catch {
    return 0;
  }
}
