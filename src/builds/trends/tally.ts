import { type CellReader, SUM_FIELDS, type SumField } from './cells.ts';
import { type DurationHistogram, estimatePercentile } from './histogram.ts';
import type { TrendFigures } from './views.ts';

const BUILDS = SUM_FIELDS.indexOf('builds');

export function countCellBuilds({ sums }: CellReader): number {
  return sums[BUILDS] as number;
}

/** Adds up cells. */
export class TrendTally {
  readonly #sums = new Float64Array(SUM_FIELDS.length);
  readonly #durations: DurationHistogram = new Map();

  add(cell: CellReader): void {
    const sums = this.#sums;
    for (let field = 0; field < sums.length; field++)
      sums[field] = (sums[field] as number) + (cell.sums[field] as number);
    cell.addDurationsTo(this.#durations);
  }

  toFigures(): TrendFigures {
    const entries = SUM_FIELDS.map((field, index) => [field, this.#sums[index]]);
    const { executions, queuedMs, savedMs, ...counts } = Object.fromEntries(entries) as Record<SumField, number>;
    return {
      ...counts,
      medianMs: estimatePercentile(this.#durations, 50),
      p95Ms: estimatePercentile(this.#durations, 95),
      ...(counts.timedBuilds > 0 && { executions, queuedMs, savedMs }),
    };
  }
}
