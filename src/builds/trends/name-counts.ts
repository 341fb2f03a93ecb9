import { type CellReader, KEY_FIELDS, OTHER_NAME } from './cells.ts';
import type { DayNames } from './day-names.ts';
import type { CellMatch } from './scan.ts';
import { countCellBuilds } from './tally.ts';
import type { TrendDimension } from './views.ts';

/** Counts the builds that have each name of one dimension, among those that match the other dimensions' filters. */
export class NameCounts {
  readonly dimension: TrendDimension;
  readonly #field: number;
  readonly #totals = new Map<string, number>();
  /** The current day's names, and their counts by their number in a key. */
  #names: readonly string[] = [];
  #counts = new Float64Array();

  constructor(dimension: TrendDimension) {
    this.dimension = dimension;
    this.#field = KEY_FIELDS.indexOf(dimension);
  }

  startDay(names: DayNames): void {
    this.#endDay();
    this.#names = names[this.dimension];
    this.#counts = new Float64Array(this.#names.length + 1);
  }

  add(cell: CellReader, { mismatches }: CellMatch): void {
    const name = cell.key[this.#field] as number;
    if (name === OTHER_NAME || (mismatches & ~(1 << this.#field)) !== 0) return;
    this.#counts[name] = (this.#counts[name] as number) + countCellBuilds(cell);
  }

  /** Returns the names, with the commonest first. */
  rank(): string[] {
    this.#endDay();
    return [...this.#totals]
      .sort(([a, aCount], [b, bCount]) => bCount - aCount || (a < b ? -1 : 1))
      .map(([name]) => name);
  }

  #endDay(): void {
    for (const [index, name] of this.#names.entries()) {
      const count = this.#counts[index + 1];
      if (count) this.#totals.set(name, (this.#totals.get(name) ?? 0) + count);
    }
    this.#names = [];
  }
}
