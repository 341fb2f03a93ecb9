import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { ActionCache } from '../storage/action-cache.ts';

/**
 * The values of the metric's `cache` label. Bazel looks in the action cache before it calls Execute, which looks again.
 * `execute` is separate from `action` so that such a miss is not counted twice.
 * `kv` is the HTTP key-value store under /kv/, and `asset` is the Remote Asset API. `runner` is for the blobs that
 * runners look up for themselves, nearly all of which are chunks of snapshots.
 */
type CacheKind = 'action' | 'execute' | 'blob' | 'kv' | 'asset' | 'runner';

/** Adds to the hit and miss counts of one kind of cache. */
export type LookupCounter = (hits: number, misses: number) => void;

export function createLookupCounter(metrics: Metrics, cache: CacheKind): LookupCounter {
  const lookups = metrics.counterSeries({
    name: 'kiln_cache_lookups_total',
    help: 'Cache lookups by clients. For blobs, these are FindMissingBlobs digests and HTTP cache reads.',
    labels: ['cache', 'outcome'],
  });
  const hitCount = lookups({ cache, outcome: 'hit' });
  const missCount = lookups({ cache, outcome: 'miss' });
  return (hits, misses) => {
    hitCount.value += hits;
    missCount.value += misses;
  };
}

/** Counts one lookup, as a miss if `found` is undefined, and returns `found`. */
export function countLookup<T extends object>(counter: LookupCounter, found: T | undefined): T | undefined {
  const isHit = found !== undefined;
  counter(isHit ? 1 : 0, isHit ? 0 : 1);
  return found;
}

export function withLookupCounting(cache: ActionCache, counter: LookupCounter): ActionCache {
  return {
    get: async (key, signal) => countLookup(counter, await cache.get(key, signal)),
    put: (key, result, signal) => cache.put(key, result, signal),
  };
}
