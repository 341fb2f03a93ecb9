import { forEachRangeYielding } from '../../lib/async/yield.ts';
import type { MissCauseKind } from '../explain/views.ts';
import { ensureCapacity } from '../requests/text-pool.ts';
import { CauseTotal } from './cause-total.ts';
import { parseCosts } from './costs.ts';
import type { BuildCausesRow } from './migration.ts';
import type { TeamCause } from './views.ts';

interface CauseSum {
  readonly id: number;
  readonly kind: MissCauseKind;
  readonly name: string;
  durationMs: number;
  actions: number;
}

/** The numbers that are kept of each cost. `BUILD` and `CAUSE` are positions in the lists of builds and of sums. */
enum Field {
  BUILD = 0,
  CAUSE = 1,
  DURATION_MS = 2,
  ACTIONS = 3,
  SHARED = 4,
  IS_CERTAIN = 5,
}
const FIELD_COUNT = Field.IS_CERTAIN + 1;

/**
 * Collects what each cause cost the builds of a period, which must be added newest first. The users and builds of every
 * cause would take far too much memory, so the costs are kept as numbers until the costliest causes are known.
 */
export class PeriodCosts {
  /** The builds that have been added. */
  readonly builds: BuildCausesRow[] = [];
  readonly #sumsByKind: ReadonlyMap<MissCauseKind, Map<string, CauseSum>>;
  readonly #sums: CauseSum[] = [];
  #fields = new Float64Array(0);
  #costCount = 0;

  /** Causes of other kinds are left out. */
  constructor(kinds: Iterable<MissCauseKind>) {
    this.#sumsByKind = new Map([...kinds].map((kind) => [kind, new Map()]));
  }

  get causeCount(): number {
    return this.#sums.length;
  }

  add(build: BuildCausesRow): void {
    const position = this.builds.push(build) - 1;
    for (const [kind, name, durationMs, actions, shared, isCertain] of parseCosts(build)) {
      const sum = this.#getSum(kind, name);
      if (!sum) continue;
      sum.durationMs += durationMs;
      sum.actions += actions;
      const at = FIELD_COUNT * this.#costCount++;
      const fields = ensureCapacity(this.#fields, at + FIELD_COUNT);
      fields[at + Field.BUILD] = position;
      fields[at + Field.CAUSE] = sum.id;
      fields[at + Field.DURATION_MS] = durationMs;
      fields[at + Field.ACTIONS] = actions;
      fields[at + Field.SHARED] = shared;
      fields[at + Field.IS_CERTAIN] = isCertain;
      this.#fields = fields;
    }
  }

  async describeCostliest(limit: number): Promise<TeamCause[]> {
    const costliest = this.#sums.toSorted((a, b) => b.durationMs - a.durationMs || b.actions - a.actions);
    const totals = new Map(costliest.slice(0, limit).map(({ id, kind, name }) => [id, new CauseTotal(kind, name)]));
    const get = (cost: number, field: Field): number => this.#fields[FIELD_COUNT * cost + field] as number;
    await forEachRangeYielding(this.#costCount, (start, end) => {
      for (let cost = start; cost < end; cost++) {
        totals.get(get(cost, Field.CAUSE))?.add(this.builds[get(cost, Field.BUILD)] as BuildCausesRow, {
          durationMs: get(cost, Field.DURATION_MS),
          actions: get(cost, Field.ACTIONS),
          shared: get(cost, Field.SHARED),
          isCertain: get(cost, Field.IS_CERTAIN) === 1,
        });
      }
    });
    return [...totals.values()].map((total) => total.finish());
  }

  #getSum(kind: MissCauseKind, name: string): CauseSum | undefined {
    const sums = this.#sumsByKind.get(kind);
    const known = sums?.get(name);
    if (known || !sums) return known;
    const sum = { id: this.#sums.length, kind, name, durationMs: 0, actions: 0 };
    this.#sums.push(sum);
    sums.set(name, sum);
    return sum;
  }
}
