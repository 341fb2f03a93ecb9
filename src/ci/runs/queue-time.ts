import { sql } from 'kysely';
import type { RunRow } from '../../builds/tables.ts';
import type { RunsDeps } from './deps.ts';

/* Records on a CI run's build when the run leaves the queue and when it returns, so that lists need not ask the scheduler. */

/** Stores the columns of an attempt that a runner has begun, and ends the run's wait. */
export function recordAttemptStart(
  { builds: { deps } }: RunsDeps,
  id: string,
  columns: Partial<RunRow>,
): Promise<void> {
  return deps.db.transaction(async ({ query }) => {
    await query.updateTable('kiln_runs').set(columns).where('build', '=', id).execute();
    await query
      .updateTable('kiln_builds')
      .set({ queued_since: 0, waited_ms: sql`waited_ms + ${deps.clock.now()} - queued_since` })
      .where('id', '=', id)
      .where('queued_since', '>', 0)
      .where('outcome', 'is', null)
      .execute();
  });
}

/** Notes that a run is waiting again, because its runner gave it up. `run` must have been read before its job was. */
export async function recordRequeue(
  { builds: { deps } }: RunsDeps,
  { build: id, credential }: Pick<RunRow, 'build' | 'credential'>,
): Promise<void> {
  const build = await deps.db.query
    .selectFrom('kiln_builds')
    .select('queued_since')
    .where('id', '=', id)
    .executeTakeFirst();
  if (build?.queued_since !== 0) return;
  await deps.db.transaction(async ({ query, lock }) => {
    // Each attempt has its own credential, so a different one means that another runner has begun the run meanwhile.
    const run = await lock(
      query.selectFrom('kiln_runs').select(['credential', 'ended']).where('build', '=', id),
    ).executeTakeFirst();
    if (run?.credential !== credential || run.ended) return;
    await query
      .updateTable('kiln_builds')
      .set({ queued_since: deps.clock.now() })
      .where('id', '=', id)
      .where('queued_since', '=', 0)
      .execute();
  });
}
