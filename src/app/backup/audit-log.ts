import { join } from 'node:path';
import { systemClock } from '../../lib/clock.ts';
import type { Database } from '../../lib/db/database.ts';
import { openSqlite } from '../../lib/db/sqlite.ts';
import { openSqliteReadOnly } from '../../lib/db/sqlite-connection.ts';
import { createLogger } from '../../lib/telemetry/log.ts';
import { AuditLog } from '../../transport/auth/audit-log/audit-log.ts';
import { describeCommandUser, draftEndedEntry } from '../../transport/auth/audit-log/entry.ts';
import { AUDIT_LOG_SCHEMA, type AuditLogTables } from '../../transport/auth/audit-log/tables.ts';
import { inspectSqlite, type StoredQuery } from './tables.ts';

type UnnumberedEntry = Omit<AuditLogTables['kiln_audit_log'], 'id' | 'tier_id'>;

const ENTRIES_PER_STATEMENT = 500;

/** Adds a backup to its server's audit log. The databases of a release that has none are left as they are. */
export async function recordBackup(directory: string, databases: readonly string[], target: string): Promise<void> {
  for (const path of databases.map((name) => join(directory, name))) {
    if (!(await hasCurrentAuditLog(path))) continue;
    await using opened = await openSqlite(path);
    const db = opened as Database as Database<AuditLogTables>;
    const auditLog = new AuditLog({ db, clock: systemClock, log: createLogger('warn'), limits: undefined });
    await auditLog.record(describeCommandUser(), { action: 'backup.create', target });
  }
}

/**
 * Appends to a restored audit log the later entries of the `replaced` ones, so that a restore hides nothing that was
 * done, and then an entry for the restore itself.
 */
export async function continueAuditLog(
  restored: StoredQuery,
  replaced: readonly StoredQuery[],
  { now, source }: { now: number; source: string },
): Promise<void> {
  const latest = await restored.selectFrom('kiln_audit_log').select('at').orderBy('at', 'desc').limit(1).execute();
  for (const query of replaced) {
    const later = query
      .selectFrom('kiln_audit_log')
      .select(['id', 'at', 'tier', 'actor', 'role', 'address', 'via', 'action', 'target', 'detail', 'outcome', 'error'])
      .where('at', '>', latest[0]?.at ?? 0)
      .orderBy('id')
      .limit(ENTRIES_PER_STATEMENT);
    for (let after: number | undefined = 0; after !== undefined; ) {
      // A replaced database may be damaged anywhere.
      const entries: (UnnumberedEntry & { id: number })[] = await later
        .where('id', '>', after)
        .execute()
        .catch(() => []);
      if (entries.length > 0) await appendEntries(restored, entries);
      after = entries.at(-1)?.id;
    }
  }
  const entry = draftEndedEntry(describeCommandUser(), { action: 'backup.restore', target: source });
  await appendEntries(restored, [{ ...entry, at: now, tier: 'admin' }]);
}

/** Nothing else writes to a database while it is restored, so this takes no lock. */
async function appendEntries(query: StoredQuery, entries: readonly UnnumberedEntry[]): Promise<void> {
  const table = query.selectFrom('kiln_audit_log').limit(1);
  const id = (await table.select('id').orderBy('id', 'desc').executeTakeFirst())?.id ?? 0;
  const rows: AuditLogTables['kiln_audit_log'][] = [];
  for (const tier of new Set(entries.map((entry) => entry.tier))) {
    const last = await table.select('tier_id').where('tier', '=', tier).orderBy('tier_id', 'desc').executeTakeFirst();
    let tierId = last?.tier_id ?? 0;
    for (const [index, entry] of entries.entries())
      if (entry.tier === tier) rows.push({ ...entry, id: id + index + 1, tier_id: ++tierId });
  }
  await query.insertInto('kiln_audit_log').values(rows).execute();
}

async function hasCurrentAuditLog(path: string): Promise<boolean> {
  using database = openSqliteReadOnly(path);
  return (await inspectSqlite(database)).versions.get(AUDIT_LOG_SCHEMA.name) === AUDIT_LOG_SCHEMA.migrations.length;
}
