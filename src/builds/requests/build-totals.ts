import type { Scope } from '../../protocol/scope.ts';
import { computeFactColumns, createRequestCounts, lockBuild } from '../build-queries.ts';
import { isTrustedBy } from '../scopes.ts';
import { type BuildsDb, type RequestTotals, toStorableText, UNSYNCED } from '../tables.ts';
import type { BuildFacts } from '../views.ts';

/** The most instances that a build's row lists. */
export const MAX_INSTANCES = 16;

/** What one flush of the recorder adds to a build's row. */
export interface FlushedRequests {
  readonly id: string;
  readonly caller: string;
  readonly scope: Scope | undefined;
  readonly tool: string;
  readonly startedAt: number;
  readonly instances: Set<string>;
  readonly counts: RequestTotals;
  /** The bytes that were written to the journal, and are still to be added to the build's row. */
  journalBytes: number;
}

export type FirstRequest = Pick<FlushedRequests, 'id' | 'caller' | 'scope' | 'startedAt'>;

/** Creates the rows that are missing. If a build is named twice, the first decides its caller and its cache scope. */
export async function createBuildRows(db: BuildsDb, builds: readonly FirstRequest[]): Promise<void> {
  const ids = builds.map(({ id }) => id);
  const existing = await db.query.selectFrom('kiln_builds').select('id').where('id', 'in', ids).execute();
  const missing = builds.filter((build) => !existing.some(({ id }) => id === build.id));
  if (missing.length === 0) return;
  await db.transaction(async (tx) => {
    for (const { id, caller, scope, startedAt } of sortById(missing))
      await lockBuild(tx, id, caller, Math.floor(startedAt), scope);
  }, UNSYNCED);
}

/** All replicas lock rows in order of id, so that they cannot deadlock. */
function sortById<Build extends { id: string }>(builds: readonly Build[]): Build[] {
  return builds.toSorted((a, b) => (a.id === b.id ? 0 : a.id < b.id ? -1 : 1));
}

/** Adds to the builds' rows, and creates those that are missing. */
export function addRequestTotals(db: BuildsDb, builds: readonly FlushedRequests[], now: number): Promise<void> {
  // The commit does not wait for the disk, because no client was promised that its requests are recorded.
  return db.transaction(async (tx) => {
    for (const build of sortById(builds)) {
      const row = await lockBuild(tx, build.id, build.caller, Math.floor(build.startedAt), build.scope);
      if (!isTrustedBy(row.cache_scope, build.scope)) continue;
      // The `facts` column describes the build as a whole. A build that sends no events gets its tool's name here.
      const facts: BuildFacts = JSON.parse(row.facts);
      facts.tool ||= toStorableText(build.tool);
      const counts = createRequestCounts();
      for (const name of Object.keys(counts) as (keyof RequestTotals)[]) counts[name] = row[name] + build.counts[name];
      await tx.query
        .updateTable('kiln_builds')
        .set({
          ...counts,
          ...computeFactColumns(row, facts),
          // A listed build is shown to users.
          listed: 1,
          // This marks the build as having requests in the journal that are still to be compacted.
          unsettled: 1,
          revision: row.revision + 1,
          active_at: now,
          request_bytes: row.request_bytes + build.journalBytes,
          instances: JSON.stringify(mergeInstances(row.instances, build).slice(0, MAX_INSTANCES)),
        })
        .where('id', '=', build.id)
        .execute();
    }
  }, UNSYNCED);
}

export function mergeInstances(stored: string, { instances }: FlushedRequests): string[] {
  return [...new Set([...JSON.parse(stored), ...instances])];
}
