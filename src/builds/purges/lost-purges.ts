import { PURGES_TOPIC, type PurgesDeps } from './records.ts';
import type { PurgeRow } from './tables.ts';

type RecentPurge = Pick<PurgeRow, 'kind' | 'value' | 'at' | 'caller' | 'state'>;

const MAX_REMEMBERED = 1000;

/**
 * Stores again the purges that a failover of PostgreSQL has lost. Running servers would go on hiding their results, but
 * the next to start would serve them. Each process remembers the latest purges for this.
 */
export class LostPurges {
  readonly #deps: PurgesDeps;
  #remembered: readonly RecentPurge[] = [];
  #failoverCount = 0;

  constructor(deps: PurgesDeps) {
    this.#deps = deps;
  }

  /** Call this whenever the purges may have changed, and `recordForeignPurges` after it. Calls must not overlap. */
  async restore(): Promise<void> {
    const { query, countFailovers } = this.#deps.db;
    if (!countFailovers) return;
    const stored = await query
      .selectFrom('kiln_purge_records')
      .select(['kind', 'value', 'at', 'caller', 'state'])
      .orderBy('id', 'desc')
      .limit(MAX_REMEMBERED)
      .execute();
    const failoverCount = countFailovers();
    const lost = failoverCount === this.#failoverCount ? [] : this.#findLost(stored);
    for (const purge of lost) await this.#store(purge);
    this.#remembered = [...lost, ...stored];
    this.#failoverCount = failoverCount;
  }

  /** Records are never deleted, and their times never decrease, so one that is absent and is not too old was lost. */
  #findLost(stored: readonly RecentPurge[]): RecentPurge[] {
    const identify = ({ kind, value, at }: RecentPurge): string => JSON.stringify([kind, value, at]);
    const present = new Set(stored.map(identify));
    const since = stored[MAX_REMEMBERED - 1]?.at ?? 0;
    return this.#remembered.filter(
      (purge) => purge.state !== 'undone' && purge.at >= since && !present.has(identify(purge)),
    );
  }

  /** The purge is written as an earlier release writes one, which any number of replicas can do at once. */
  async #store({ kind, value, at, caller }: RecentPurge): Promise<void> {
    await this.#deps.db.transaction(async (tx) => {
      await tx.lockName(PURGES_TOPIC);
      await tx.query
        .insertInto('kiln_purges')
        .values({ kind, value, at, caller, recorded_at: -1 })
        .onConflict((conflict) =>
          conflict.columns(['kind', 'value']).doUpdateSet({ at, caller }).where('kiln_purges.at', '<', at),
        )
        .execute();
    });
    this.#deps.telemetry.log.warn({ kind, value }, 'a failover lost a purge, so it has been stored again');
  }
}
