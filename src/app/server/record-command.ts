import { errorMessage } from '../../lib/errors.ts';
import { createLogger } from '../../lib/telemetry/log.ts';
import { type AuditLogEvent, describeCommandUser } from '../../transport/auth/audit-log/entry.ts';
import { findAuditLogDatabase } from '../config/audit-log-database.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { openCommandAuditLog } from './components/audit-log.ts';
import { withComponents } from './maintenance.ts';

/**
 * Adds to a server's audit log what a command has done to its data. `place` is the server's config file, or
 * `{ dataDir }` if it has none. It never rejects, and prints a warning if the entry cannot be stored.
 */
export async function recordCommand(
  place: Partial<Pick<ConfigFile, 'authorization' | 'builds' | 'dataDir'>>,
  event: AuditLogEvent,
): Promise<void> {
  const database = findAuditLogDatabase(place, place.dataDir);
  if (!database) return;
  const log = createLogger('warn');
  await withComponents({ limits: undefined }, { log }, async (registry) => {
    const auditLog = await openCommandAuditLog(registry, database);
    await auditLog.record(describeCommandUser(), event);
  }).catch((cause) => log.warn(`the audit log cannot record this command: ${errorMessage(cause)}`));
}
