/* How the connections to one SQLite file, in any thread or process, take turns with its write lock. */

import { setTimeout } from 'node:timers/promises';
import { MINUTE } from '../units.ts';

/** A connection that waits for the lock tries to take it at this interval. */
export const LOCK_POLL_MS = 1;
/** A rebuild of the file holds the lock for at most this long. */
export const REBUILD_TIMEOUT = 10 * MINUTE;

/**
 * Await this between the transactions of a long job. SQLite keeps no queue for the lock, so a connection that took it
 * again at once would starve the others.
 */
export function pauseForOtherWriters(): Promise<void> {
  return setTimeout(2 * LOCK_POLL_MS);
}

/** A rebuild keeps its temporary files in this directory. While that exists, writers wait for longer than usual. */
export function getRebuildDirectory(path: string): string {
  return `${path}-rebuild`;
}
