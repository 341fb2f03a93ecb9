import { sql } from 'kysely';
import { DAY, MINUTE } from '../lib/units.ts';
import type { BuildsDeps } from './deps.ts';
import { UNSYNCED } from './tables.ts';
import type { TrafficPoint } from './views.ts';

const BUCKET_MS = 5 * MINUTE;
export const TRAFFIC_RETENTION = 30 * DAY;

/** Each series is the sum of the counters that have this name and these labels. */
const SERIES: Record<string, [metric: string, labels: Record<string, string>]> = {
  actionHits: ['kiln_cache_lookups_total', { cache: 'action', outcome: 'hit' }],
  actionMisses: ['kiln_cache_lookups_total', { cache: 'action', outcome: 'miss' }],
  blobHits: ['kiln_cache_lookups_total', { cache: 'blob', outcome: 'hit' }],
  blobMisses: ['kiln_cache_lookups_total', { cache: 'blob', outcome: 'miss' }],
  evictions: ['kiln_store_evictions_total', {}],
  // An eviction is early if the blob was used within the limit `cache-retention`.
  earlyEvictions: ['kiln_store_evictions_total', { early: 'true' }],
};

/** Stores the history of a few counters, summed over all replicas, so that the UI's charts do not need Prometheus. */
export class TrafficHistory {
  readonly #deps: BuildsDeps;
  /** The total of each series at the time that it was last saved. */
  readonly #saved = new Map<string, number>();

  constructor(deps: BuildsDeps) {
    this.#deps = deps;
  }

  /** Adds this process's counts since the last save to the current time bucket. Calls must not overlap. */
  async save(): Promise<void> {
    const { db, clock, telemetry } = this.#deps;
    const at = Math.floor(clock.now() / BUCKET_MS) * BUCKET_MS;
    for (const [name, [metric, labels]] of Object.entries(SERIES)) {
      const total = (await telemetry.metrics.read(metric, labels)) ?? 0;
      const value = total - (this.#saved.get(name) ?? 0);
      if (value <= 0) continue;
      // The commit does not wait for the disk, because losing it only leaves a gap in a chart.
      await db.transaction(async ({ query }) => {
        const sum = { value: sql<number>`kiln_traffic.value + ${value}` };
        await query
          .insertInto('kiln_traffic')
          .values({ at, name, value })
          .onConflict((conflict) => conflict.columns(['at', 'name']).doUpdateSet(sum))
          .execute();
        await query
          .deleteFrom('kiln_traffic')
          .where('at', '<', at - TRAFFIC_RETENTION)
          .execute();
      }, UNSYNCED);
      this.#saved.set(name, total);
    }
  }

  /** Returns at most `count` evenly spaced points that cover `spanMs`. The last point includes the present. */
  async read(spanMs: number, count: number): Promise<TrafficPoint[]> {
    const { db, clock } = this.#deps;
    const step = Math.ceil(spanMs / count / BUCKET_MS) * BUCKET_MS;
    const length = Math.ceil(spanMs / step);
    const start = (Math.floor(clock.now() / step) - length + 1) * step;
    const points = Array.from({ length }, (_, index): TrafficPoint => ({ at: start + index * step, values: {} }));
    const pointIndex = sql<number>`(at - ${sql.lit(start)}) / ${sql.lit(step)}`;
    const rows = await db.query
      .selectFrom('kiln_traffic')
      .select(['name', pointIndex.as('point'), sql<number>`cast(sum(value) as bigint)`.as('value')])
      .where('at', '>=', start)
      .groupBy(['name', pointIndex])
      .execute();
    // `point` is out of range for a row that is dated after the last point. Such a row is ignored.
    for (const { name, point, value } of rows) Object.assign(points[point]?.values ?? {}, { [name]: value });
    return points;
  }
}
