import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Clock } from '../../../lib/clock.ts';
import { MiB } from '../../../lib/units.ts';
import { GitHubRateLimit } from './rate-limit.ts';

/** One page of a list, with only the fields that Kiln reads, and the ETag that asks GitHub whether it has changed. */
interface CachedPage {
  readonly etag: string;
  readonly items: readonly unknown[];
}

const MAX_CREDENTIALS = 1000;
const MAX_CACHE_SIZE = 32 * MiB;
/** An allowance for a cache entry's own objects. */
const ENTRY_OVERHEAD = 300;

/** What a server's GitHub clients, of which each repository has one, know together. */
export class GitHubSharedState {
  readonly #clock: Clock;
  /** The pages that polls have read, by their address. A page that is evicted costs one request to read again. */
  readonly pages = new LRUCache<string, CachedPage>({
    maxSize: MAX_CACHE_SIZE,
    sizeCalculation: (page, address) => JSON.stringify(page).length + address.length + ENTRY_OVERHEAD,
  });
  readonly #rateLimits = new LRUCache<string, GitHubRateLimit>({ max: MAX_CREDENTIALS });

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** `account` identifies what GitHub counts requests against. It may hold a token, so only its hash is kept. */
  getRateLimit(account: readonly unknown[]): GitHubRateLimit {
    const key = hash('sha256', JSON.stringify(account));
    const rateLimit = this.#rateLimits.get(key) ?? new GitHubRateLimit(this.#clock);
    this.#rateLimits.set(key, rateLimit);
    return rateLimit;
  }
}
