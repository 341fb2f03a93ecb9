import { LRUCache } from 'lru-cache';
import { MINUTE } from '../../../lib/units.ts';
import type { Job } from '../tables.ts';

/**
 * A job with a learned size waits for room on a worker, or for a larger worker. That size is only a guess, so after this
 * long the job runs as it would have with no history.
 */
const MAX_WAIT = 2 * MINUTE;

/** Remembers when each job was first held back for its learned size. Each process keeps its own times. */
export class SizeWaits {
  readonly #since = new LRUCache<string, number>({ max: 1000 });

  has(job: Job): boolean {
    return this.#since.has(job.id);
  }

  /** Starts the job's wait if this is its first, and returns whether it may go on. */
  mayWait({ id, queued_at, due_at }: Job, now: number): boolean {
    const since = this.#since.get(id) ?? now;
    this.#since.set(id, since);
    // The second half of the queue timeout is left for finding an ordinary slot.
    return now < Math.min(since + MAX_WAIT, (queued_at + (due_at ?? queued_at)) / 2);
  }
}
