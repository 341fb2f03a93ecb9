import type { Kysely } from 'kysely';
import { findPlatformMismatch, isRunPlatform, type PlatformMismatch, WorkerPlatform } from '../matching.ts';
import type { ExecutionTables } from '../tables.ts';

/** Returns why no worker will take the jobs of an encoded platform, or undefined if one will. */
export type MismatchFinder = (platform: string) => PlatformMismatch | undefined;

const ALL_DRAINED: PlatformMismatch = {
  properties: [],
  description: 'every worker that could run it is drained',
  remedy: 'undo that with kiln worker undrain NAME, or start another worker',
};

const ALL_RUNNERS_DRAINED: PlatformMismatch = {
  properties: [],
  description: 'every runner that could take it is drained (undo that with kiln worker undrain NAME)',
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
      const allDrained = isRunPlatform(platform) ? ALL_RUNNERS_DRAINED : ALL_DRAINED;
      const isServed = active.some((worker) => worker.fits(platform));
      found.set(platform, isServed ? undefined : (findPlatformMismatch(platform, connected) ?? allDrained));
    }
    return found.get(platform);
  };
}
