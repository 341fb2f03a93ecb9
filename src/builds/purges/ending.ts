import { sql } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { repeatWhileMore } from '../../lib/async/periodic.ts';
import { HOUR, MINUTE } from '../../lib/units.ts';
import { type BuildsTransaction, SQL_BATCH_LIMITS } from '../tables.ts';
import { PURGE_KINDS } from './names.ts';
import { changePurges, PURGES_TOPIC, type PurgesDeps } from './records.ts';
import type { PurgeRule } from './rules.ts';
import type { PurgeCheckRow } from './tables.ts';
import type { PurgeKind } from './views.ts';

/*
 * A purge ends when every action cache of every running server has been scanned in full, by scans that began after a
 * covered result was last seen anywhere. No scan can rule out a restored backup, a stopped server's disk or a late
 * write, so correctness does not rest on one: an ended purge still hides a result that turns up, and is active again.
 */

/** The results of one rule that were found in a cache. */
export interface RuleSighting {
  readonly rule: PurgeRule;
  readonly count: number;
  /** When the oldest of them was written. */
  readonly oldestAt: number;
}

/** A scan counts only if it began this long after the purge, by when every running server has listed its caches. */
export const PURGE_SETTLING_TIME = 2 * MINUTE;
/** A process that has been silent for this long is taken to have stopped. */
export const CHECK_EXPIRY = HOUR;

/** Records that covered results exist, which puts off the end of their purges, or makes ended ones active again. */
export async function recordSightings(deps: PurgesDeps, sightings: Iterable<RuleSighting>): Promise<void> {
  for (const batch of splitIntoBatches(sightings, SQL_BATCH_LIMITS)) {
    const resumed = await changePurges(deps, async (tx, revision) => {
      const rows = [];
      for (const { rule, count, oldestAt } of batch) {
        const update = tx.query
          .updateTable('kiln_purge_records')
          .where((where) => where.or([where('name', '=', rule.name), where('alias', '=', rule.name)]))
          .where((where) => where.or([where('kind', '=', 'invocation'), where('at', '>=', Math.ceil(oldestAt))]));
        const resume = update.set({ state: 'active', closed_at: 0, revision }).where('state', '=', 'ended');
        rows.push(...(await resume.returning(['id', 'kind', 'value']).execute()));
        // An earlier purge of the same thing is known to cover only the oldest of the results.
        const seenCount = sql<number>`case when at >= ${rule.purgedAt} then ${count} else 1 end`;
        await update.set({ seen_at: deps.clock.now(), seen_count: seenCount }).where('state', '=', 'active').execute();
      }
      if (rows.length > 0) tx.notify(PURGES_TOPIC);
      return rows;
    });
    for (const row of resumed)
      deps.telemetry.log.warn(row, 'a purge is active again: a result that it covers was found');
  }
}

/** Ends the purges of which the scans have found nothing. It takes batches, since SQLite blocks the serving thread. */
export async function endFinishedPurges(deps: PurgesDeps): Promise<void> {
  let count = 0;
  let afterId = 0;
  await repeatWhileMore(deps.stopping, async () => {
    const ids = await changePurges(deps, (tx, revision) => endBatch(tx, { afterId, now: deps.clock.now(), revision }));
    count += ids.length;
    afterId = Math.max(afterId, ...ids);
    return ids.length === SQL_BATCH_LIMITS.maxCount;
  });
  if (count > 0) deps.telemetry.log.info({ count }, 'purges have ended: no cache holds a result that they cover');
}

/** Finds a cache that keeps purges of this kind from ending. */
export function findBlockingCheck(checks: readonly PurgeCheckRow[], kind: PurgeKind): PurgeCheckRow | undefined {
  return checks.find(({ blocks }) => blocks === 'all' || (blocks === 'origins' && kind !== 'entry'));
}

/** Returns the ids of the purges that it has ended. */
async function endBatch(
  tx: BuildsTransaction,
  { afterId, now, revision }: { afterId: number; now: number; revision: number },
): Promise<number[]> {
  await tx.query
    .deleteFrom('kiln_purge_checks')
    .where('heard_at', '<', now - CHECK_EXPIRY)
    .execute();
  const checks = await tx.query.selectFrom('kiln_purge_checks').selectAll().execute();
  const kinds = PURGE_KINDS.filter((kind) => !findBlockingCheck(checks, kind));
  if (checks.length === 0 || kinds.length === 0) return [];
  const scannedFrom = Math.min(...checks.map((check) => check.started_at));
  const settledAt = scannedFrom - PURGE_SETTLING_TIME;
  // A build that was still running when the scans began may have written more since.
  const wasRunning = sql`select 1 from kiln_builds where kiln_builds.id = kiln_purge_records.value
    and (active_at >= ${settledAt} or (outcome is null and heard_at >= ${settledAt}))`;
  const unseen = tx.query
    .selectFrom('kiln_purge_records')
    .select('id')
    .where(sql<boolean>`state = 'active'`)
    .where('id', '>', afterId)
    .where('kind', 'in', kinds)
    .where('at', '<', settledAt)
    .where('seen_at', '<', scannedFrom)
    .where(sql<boolean>`(kind <> 'invocation' or not exists (${wasRunning}))`)
    .orderBy('id')
    .limit(SQL_BATCH_LIMITS.maxCount);
  const ended = await tx.query
    .updateTable('kiln_purge_records')
    .set({ state: 'ended', closed_at: now, revision })
    .where('id', 'in', unseen)
    .returning('id')
    .execute();
  if (ended.length > 0) tx.notify(PURGES_TOPIC);
  return ended.map(({ id }) => id);
}
