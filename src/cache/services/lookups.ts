import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { ActionCache } from '../storage/action-cache.ts';

/** Bazel asks the action cache before it calls Execute, which asks again. Counted together, a miss would count twice. */
type CacheKind = 'action' | 'execute' | 'blob' | 'kv' | 'asset';

/** Counts the look-ups that clients make in one kind of cache. */
export type LookupCounter = (hits: number, misses: number) => void;

export function createLookupCounter(metrics: Metrics, cache: CacheKind): LookupCounter {
  const lookups = metrics.counterSeries({
    name: 'kiln_cache_lookups_total',
    help: 'What clients looked for. For blobs, that is FindMissingBlobs and the HTTP cache.',
    labels: ['cache', 'outcome'],
  });
  const hitCount = lookups({ cache, outcome: 'hit' });
  const missCount = lookups({ cache, outcome: 'miss' });
  return (hits, misses) => {
    hitCount.value += hits;
    missCount.value += misses;
  };
}

/** Passes on the answer to one look-up, and counts it. */
export function countLookup<T>(countLookups: LookupCounter, found: T | undefined): T | undefined {
  countLookups(found ? 1 : 0, found ? 0 : 1);
  return found;
}

export function withLookupCounting(cache: ActionCache, countLookups: LookupCounter): ActionCache {
  return {
    get: async (key, signal) => countLookup(countLookups, await cache.get(key, signal)),
    put: (key, result, signal) => cache.put(key, result, signal),
  };
}
