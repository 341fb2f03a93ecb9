import type { Kysely } from 'kysely';
import { findPlatformMismatch, type PlatformMismatch, WorkerPlatform } from '../matching.ts';
import type { ExecutionTables } from '../tables.ts';

/** Returns why no worker will take the jobs of an encoded platform, or undefined if one will. */
export type MismatchFinder = (platform: string) => PlatformMismatch | undefined;

const ALL_DRAINED: PlatformMismatch = {
  properties: [],
  description: 'every worker that could run it is drained',
  remedy: 'undo that with kiln worker undrain NAME, or start another worker',
};

/** Reads a pool's connected workers, and returns a function that explains each platform against them. */
export async function loadMismatchFinder(query: Kysely<ExecutionTables>, pool: string): Promise<MismatchFinder> {
  const rows = await query
    .selectFrom('kiln_sessions')
    .select(['properties', 'drained'])
    .distinct()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .execute();
  const connected = rows.map(({ properties }) => new WorkerPlatform(properties));
  const active = connected.filter((_, index) => !rows[index]?.drained);
  const found = new Map<string, PlatformMismatch | undefined>();
  return (platform) => {
    if (!found.has(platform)) {
      const isServed = active.some((worker) => worker.fits(platform));
      found.set(platform, isServed ? undefined : (findPlatformMismatch(platform, connected) ?? ALL_DRAINED));
    }
    return found.get(platform);
  };
}
