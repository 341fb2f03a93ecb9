import type { ValueIndex } from '../index/value-index.ts';
import { entryFootprint } from '../log/record.ts';

/*
 * These are shares of the store's bytes, in order of last use. The wider the share that may be evicted, the less has to
 * be copied forward: with a quarter, at worst three bytes for each that is freed.
 */
const MIN_EVICTABLE_FRACTION = 1 / 20;
const MAX_EVICTABLE_FRACTION = 1 / 4;
const HISTOGRAM_BUCKETS = 4096;

export interface AccessTimeRange {
  readonly earliest: number;
  readonly latest: number;
  readonly bytes: number;
}

/**
 * Returns the latest time of use that a value may have and still be evicted. That covers the least recently used quarter
 * of the store. It stops short at `retainedFrom`, if at least a twentieth of the store is older than that.
 */
export async function findEvictionCutoff(
  index: ValueIndex,
  range: AccessTimeRange,
  retentionStart: number,
): Promise<number> {
  const maxCutoff = await findAccessTimeQuantile(index, range, MAX_EVICTABLE_FRACTION);
  const minCutoff = await findAccessTimeQuantile(index, range, MIN_EVICTABLE_FRACTION);
  return Math.max(minCutoff, Math.min(maxCutoff - 1, minCutoff < retentionStart ? retentionStart - 1 : maxCutoff));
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

/** Returns the first time by which `share` of the bytes had been last used. Each pass narrows down a histogram. */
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
    // Values that were used during the scan have left the range.
    if (found < 0) return latest;
    earliest = earliestTimes[found] as number;
    latest = latestTimes[found] as number;
  }
  return latest;
}
