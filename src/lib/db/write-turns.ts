import { setTimeout } from 'node:timers/promises';

/** A connection that waits for SQLite's write lock tries to take it at this interval. */
export const LOCK_POLL_MS = 1;

/**
 * Await this between the transactions of a long job. SQLite keeps no queue for its write lock, so a connection that took
 * it again at once would starve those of other threads and processes.
 */
export function pauseForOtherWriters(): Promise<void> {
  return setTimeout(2 * LOCK_POLL_MS);
}
