import type { ValueIndex } from '../index/value-index.ts';
import { entryFootprint } from '../log/record.ts';

/*
 * These are shares of the store's bytes, in order of last use. The wider the share that may be evicted, the less has to
 * be copied forward: with a quarter, at worst three bytes for each that is freed.
 */
const NARROWEST_SHARE = 1 / 20;
const WIDEST_SHARE = 1 / 4;
const BUCKETS = 4096;

export interface UseRange {
  readonly earliest: number;
  readonly latest: number;
  readonly bytes: number;
}

/**
 * Returns the latest time of use that a value may have and still be evicted. That covers the least recently used quarter
 * of the store. It stops short at `retainedFrom`, if at least a twentieth of the store is older than that.
 */
export async function findEvictionCutoff(index: ValueIndex, range: UseRange, retainedFrom: number): Promise<number> {
  const widest = await findTimeAtShare(index, range, WIDEST_SHARE);
  const narrowest = await findTimeAtShare(index, range, NARROWEST_SHARE);
  return Math.max(narrowest, Math.min(widest - 1, narrowest < retainedFrom ? retainedFrom - 1 : widest));
}

export async function measureUseRange(index: ValueIndex): Promise<UseRange> {
  const range = { earliest: Number.POSITIVE_INFINITY, latest: 0, bytes: 0 };
  await index.scan((entry) => {
    range.earliest = Math.min(range.earliest, entry.usedAt);
    range.latest = Math.max(range.latest, entry.usedAt);
    range.bytes += entryFootprint(entry);
  });
  return range;
}

/** Returns the first time by which `share` of the bytes had been last used. Each pass narrows down a histogram. */
async function findTimeAtShare(index: ValueIndex, range: UseRange, share: number): Promise<number> {
  let { earliest, latest } = range;
  while (earliest < latest) {
    const width = Math.ceil((latest - earliest + 1) / BUCKETS);
    const bytes = new Float64Array(BUCKETS);
    const firsts = new Float64Array(BUCKETS).fill(latest);
    const lasts = new Float64Array(BUCKETS).fill(earliest);
    let before = 0;
    await index.scan((entry) => {
      const { usedAt } = entry;
      if (usedAt < earliest) before += entryFootprint(entry);
      if (usedAt < earliest || usedAt > latest) return;
      const bucket = Math.floor((usedAt - earliest) / width);
      bytes[bucket] = (bytes[bucket] as number) + entryFootprint(entry);
      firsts[bucket] = Math.min(firsts[bucket] as number, usedAt);
      lasts[bucket] = Math.max(lasts[bucket] as number, usedAt);
    });
    const found = bytes.findIndex((inBucket) => {
      before += inBucket;
      return inBucket > 0 && before >= share * range.bytes;
    });
    // Values that were used during the scan have left the range.
    if (found < 0) return latest;
    earliest = firsts[found] as number;
    latest = lasts[found] as number;
  }
  return latest;
}
