import { LRUCache } from 'lru-cache';
import { SECOND } from '../../../lib/units.ts';

/** A job keeps its turn once it has been passed over this often, or this long ago. */
const MAX_PASSES = 16;
const MAX_DELAY = 5 * SECOND;

/** Remembers how each job has been passed over (see warm-jobs.ts). Each process keeps its own counts. */
export class PassedJobs {
  readonly #passes = new LRUCache<string, { count: number; since: number }>({ max: 1000 });

  mayPass(id: string, now: number): boolean {
    const passes = this.#passes.get(id);
    return !passes || (passes.count < MAX_PASSES && now - passes.since < MAX_DELAY);
  }

  record(id: string, now: number): void {
    const { count = 0, since = now } = this.#passes.get(id) ?? {};
    this.#passes.set(id, { count: count + 1, since });
  }
}
