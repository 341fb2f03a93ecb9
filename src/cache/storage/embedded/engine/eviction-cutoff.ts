import type { ValueIndex } from '../index/value-index.ts';
import { entryFootprint } from '../log/record.ts';

/*
 * These bound the fraction of the store's bytes, least recently used first, that may be evicted. Eviction deletes whole
 * log segments, so it must first copy the values that it keeps to the end of the log. The larger the fraction, the less
 * is copied: at a quarter, the worst case is three bytes copied for each byte freed.
 */
const MIN_EVICTABLE_FRACTION = 1 / 20;
const MAX_EVICTABLE_FRACTION = 1 / 4;
const HISTOGRAM_BUCKETS = 4096;

/** The span of all values' access times, and the disk space that the values take. */
export interface AccessTimeRange {
  readonly earliest: number;
  readonly latest: number;
  readonly bytes: number;
}

/**
 * Returns the latest access time that a value may have and still be evicted. The cutoff normally covers the least
 * recently used quarter of the store. Clients still count on values that were accessed at or after `retentionStart`, so
 * the cutoff stays before that time, provided that at least a twentieth of the store is older.
 */
export async function findEvictionCutoff(
  index: ValueIndex,
  range: AccessTimeRange,
  retentionStart: number,
): Promise<number> {
  const maxCutoff = await findAccessTimeQuantile(index, range, MAX_EVICTABLE_FRACTION);
  const minCutoff = await findAccessTimeQuantile(index, range, MIN_EVICTABLE_FRACTION);
  // If even the oldest twentieth is within the retention period, retention cannot be honored and sets no bound.
  const retentionCutoff = minCutoff < retentionStart ? retentionStart - 1 : maxCutoff;
  // Many values can share one access time. Stop just before `maxCutoff`, or those at it could far exceed the quarter.
  return Math.max(minCutoff, Math.min(maxCutoff - 1, retentionCutoff));
}

export async function measureAccessTimeRange(index: ValueIndex): Promise<AccessTimeRange> {
  const range = { earliest: Number.POSITIVE_INFINITY, latest: 0, bytes: 0 };
  await index.scan((entry) => {
    range.earliest = Math.min(range.earliest, entry.accessTime);
    range.latest = Math.max(range.latest, entry.accessTime);
    range.bytes += entryFootprint(entry);
  });
  return range;
}

/**
 * Returns the earliest time such that `fraction` of the store's bytes were last accessed at or before it. Each pass
 * over the index builds a histogram, and narrows the range to the bucket that holds the quantile.
 */
async function findAccessTimeQuantile(index: ValueIndex, range: AccessTimeRange, fraction: number): Promise<number> {
  let { earliest, latest } = range;
  while (earliest < latest) {
    const width = Math.ceil((latest - earliest + 1) / HISTOGRAM_BUCKETS);
    const bytes = new Float64Array(HISTOGRAM_BUCKETS);
    const earliestTimes = new Float64Array(HISTOGRAM_BUCKETS).fill(latest);
    const latestTimes = new Float64Array(HISTOGRAM_BUCKETS).fill(earliest);
    let olderBytes = 0;
    await index.scan((entry) => {
      const { accessTime } = entry;
      if (accessTime < earliest) olderBytes += entryFootprint(entry);
      if (accessTime < earliest || accessTime > latest) return;
      const bucket = Math.floor((accessTime - earliest) / width);
      bytes[bucket] = (bytes[bucket] as number) + entryFootprint(entry);
      earliestTimes[bucket] = Math.min(earliestTimes[bucket] as number, accessTime);
      latestTimes[bucket] = Math.max(latestTimes[bucket] as number, accessTime);
    });
    const found = bytes.findIndex((inBucket) => {
      olderBytes += inBucket;
      return inBucket > 0 && olderBytes >= fraction * range.bytes;
    });
    // No bucket qualifies if values were accessed during the scan, which moves them out of the range.
    if (found < 0) return latest;
    earliest = earliestTimes[found] as number;
    latest = latestTimes[found] as number;
  }
  return latest;
}
