import { dirname } from 'node:path';
import { isSwapUnfinished, settleAbandonedSwap } from '../../lib/db/file-swap.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { collectComponents } from '../../lib/yaml/components.ts';
import { parseSqlitePath } from '../config/schema/connections.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { getSqlSettings } from './components/connections.ts';
import { listTableOwners } from './components/schemas.ts';

/**
 * Settles a restore that was killed, in the data directory or in any other that has one of the config's SQLite files.
 * Otherwise the server would create an empty database in place of one that the restore had just moved aside.
 */
export async function settleUnfinishedRestores(config: ServerConfig, log: Logger): Promise<void> {
  const owners = listTableOwners([...collectComponents([config.instances, config.cleanup])], config);
  const paths = owners.flatMap((owner) => parseSqlitePath(getSqlSettings(owner.config).connectionString ?? '') ?? []);
  for (const directory of new Set([...(config.dataDir ? [config.dataDir] : []), ...paths.map(dirname)])) {
    if (await settleAbandonedSwap(directory)) log.warn(`finished an interrupted restore into ${directory}`);
    if (await isSwapUnfinished(directory)) {
      throw new KilnError(Code.FAILED_PRECONDITION, `a restore into ${directory} is running; wait until it has ended`);
    }
  }
}
