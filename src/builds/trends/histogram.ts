/*
 * Durations are counted in buckets whose bounds grow by a fixed factor, as in DDSketch. Histograms are merged by adding
 * their counts, and a build is taken out by subtracting its own. The factor is part of the stored format.
 */

const GROWTH = 1.04;

/** A percentile differs from the true one by at most this fraction, and by its rounding to a millisecond. */
export const DURATION_ERROR = 0.02;

/** Maps each bucket that is not empty to its count. */
export type DurationHistogram = Map<number, number>;

/** Bucket 0 holds durations of 0. Bucket N holds those above `GROWTH ** (N - 2)`, up to `GROWTH ** (N - 1)`. */
export function findDurationBucket(ms: number): number {
  return ms < 1 ? 0 : 1 + Math.ceil(Math.log(ms) / Math.log(GROWTH));
}

export function addToHistogram(histogram: DurationHistogram, bucket: number, count: number): void {
  const sum = (histogram.get(bucket) ?? 0) + count;
  if (sum > 0) histogram.set(bucket, sum);
  else histogram.delete(bucket);
}

/** Returns a percentile by the nearest-rank method, or undefined if the histogram is empty. */
export function estimatePercentile(histogram: DurationHistogram, percent: number): number | undefined {
  let rank = Math.ceil(([...histogram.values()].reduce((sum, count) => sum + count, 0) * percent) / 100);
  for (const bucket of Uint16Array.from([...histogram.keys()]).sort()) {
    rank -= histogram.get(bucket) as number;
    // This value is as far from the bucket's lower bound as from its upper one, relative to each.
    if (rank <= 0) return bucket === 0 ? 0 : Math.round((2 * GROWTH ** (bucket - 1)) / (GROWTH + 1));
  }
  return undefined;
}
