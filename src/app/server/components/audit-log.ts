import { AuditLog } from '../../../transport/auth/audit-log/audit-log.ts';
import { AUDIT_LOG_SCHEMA, type AuditLogTables } from '../../../transport/auth/audit-log/tables.ts';
import { type DatabaseConfig, openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

/** Opens a server's audit log. `database` is the config's `auditLogDatabase`. */
export function openAuditLog(registry: ComponentRegistry, database: DatabaseConfig | undefined): Promise<AuditLog> {
  const { clock, telemetry, limits, teardown } = registry.context;
  return registry.getOrCreate(AuditLog, 'server', async () => {
    const db = database && (await openMigratedDatabase<AuditLogTables>(registry, database, AUDIT_LOG_SCHEMA));
    const auditLog = new AuditLog({ db, clock, log: telemetry.log, limits });
    const subscription = registry.runsMaintenance && auditLog.logCommandEntries();
    if (subscription) teardown.use(subscription);
    return auditLog;
  });
}

/** Opens the audit log for a `kiln` command that works on a server's database. */
export async function openCommandAuditLog(registry: ComponentRegistry, database: DatabaseConfig): Promise<AuditLog> {
  const { clock, telemetry } = registry.context;
  const db = await openMigratedDatabase<AuditLogTables>(registry, database, AUDIT_LOG_SCHEMA);
  return new AuditLog({ db, clock, log: telemetry.log, limits: undefined });
}
