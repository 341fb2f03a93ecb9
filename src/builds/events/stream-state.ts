import { splitIntoBatches } from '../../lib/async/batches.ts';
import type { BuildsDeps } from '../deps.ts';
import { SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';

/**
 * Records when these builds' event streams were last open. The values in disconnection.ts mark them as disconnected.
 * The commit does not wait for the disk, because the time only decides whether a build shows as running.
 */
export async function setLastSeen({ db }: BuildsDeps, builds: Iterable<string>, lastSeenAt: number): Promise<void> {
  for (const ids of splitIntoBatches(builds, SQL_BATCH_LIMITS)) {
    await db.transaction(
      ({ query }) => query.updateTable('kiln_builds').set({ heard_at: lastSeenAt }).where('id', 'in', ids).execute(),
      UNSYNCED,
    );
  }
}

/** Marks a build whose stream closed cleanly with no outcome as `ended`. A later event may still give the outcome. */
export async function markBuildEnded({ db }: BuildsDeps, build: string): Promise<void> {
  await db.transaction(({ query }) =>
    query
      .updateTable('kiln_builds')
      .set({ outcome: 'ended' })
      .where('id', '=', build)
      .where('outcome', 'is', null)
      .execute(),
  );
}
