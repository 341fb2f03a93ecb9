import { type CellReader, SUM_FIELDS, type SumField } from './cells.ts';
import { type DurationHistogram, estimatePercentile, findDurationBucket } from './histogram.ts';
import type { TrendFigures } from './views.ts';

const BUILDS = SUM_FIELDS.indexOf('builds');
const BUCKET_COUNT = findDurationBucket(Number.MAX_SAFE_INTEGER) + 1;

export function countCellBuilds({ sums }: CellReader): number {
  return sums[BUILDS] as number;
}

/** Adds up cells. */
export class TrendTally {
  readonly #sums = new Float64Array(SUM_FIELDS.length);
  /** The count of each bucket of durations. An array is quicker to add to than a map, and an idle day needs none. */
  #counts: Uint32Array | undefined;

  add({ sums, buckets, counts, bucketCount }: CellReader): void {
    addInto(this.#sums, sums);
    this.#counts ??= new Uint32Array(BUCKET_COUNT);
    const totals = this.#counts;
    for (let index = 0; index < bucketCount; index++) {
      const bucket = buckets[index] as number;
      totals[bucket] = (totals[bucket] as number) + (counts[index] as number);
    }
  }

  static merge(tallies: readonly TrendTally[]): TrendTally {
    const merged = new TrendTally();
    const totals = new Uint32Array(BUCKET_COUNT);
    merged.#counts = totals;
    for (const tally of tallies) {
      addInto(merged.#sums, tally.#sums);
      for (const [bucket, count] of tally.#toHistogram()) totals[bucket] = (totals[bucket] as number) + count;
    }
    return merged;
  }

  toFigures(): TrendFigures {
    const entries = SUM_FIELDS.map((field, index) => [field, this.#sums[index]]);
    const { executions, queuedMs, savedMs, ...counts } = Object.fromEntries(entries) as Record<SumField, number>;
    const durations = this.#toHistogram();
    return {
      ...counts,
      medianMs: estimatePercentile(durations, 50),
      p95Ms: estimatePercentile(durations, 95),
      ...(counts.timedBuilds > 0 && { executions, queuedMs, savedMs }),
    };
  }

  #toHistogram(): DurationHistogram {
    const histogram: DurationHistogram = new Map();
    const counts = this.#counts;
    for (let bucket = 0; counts && bucket < BUCKET_COUNT; bucket++) {
      if (counts[bucket]) histogram.set(bucket, counts[bucket] as number);
    }
    return histogram;
  }
}

function addInto(totals: Float64Array, values: Float64Array): void {
  for (let index = 0; index < totals.length; index++)
    totals[index] = (totals[index] as number) + (values[index] as number);
}
