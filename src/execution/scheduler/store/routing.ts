import type { PlatformProperty } from '../../../protocol/platform.ts';
import { decodeProperties, encodeJobPlatform, WorkerPlatform } from '../matching.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/**
 * Adds to an encoded platform those of the `optional` properties by which the fleet routes jobs. A worker that has left
 * still counts for one session timeout, which is how long its session's row is kept.
 */
export async function addRoutingProperties(
  { pool }: JobStoreDeps,
  tx: JobStoreTx,
  platform: string,
  optional: readonly PlatformProperty[] = [],
): Promise<string> {
  if (optional.length === 0) return platform;
  const sessions = await tx.query
    .selectFrom('kiln_sessions')
    .select('properties')
    .distinct()
    .where('pool', '=', pool)
    .execute();
  const workers = sessions.map(({ properties }) => new WorkerPlatform(properties)).filter(({ isRunner }) => !isRunner);
  const routing = optional.filter((property) => workers.some((worker) => worker.routesBy(property)));
  return routing.length === 0 ? platform : encodeJobPlatform([...decodeProperties(platform), ...routing]);
}
