import type { Database, Transaction } from '../../../lib/db/database.ts';
import { type AuditLogDraft, chooseTier } from './entry.ts';
import type { AuditLogTables, AuditLogTier } from './tables.ts';

export interface AuditLogLimits {
  readonly auditLogRetention: number;
  /** The number of entries that are kept in each tier. */
  readonly auditLogEntries: number;
}

/** A command notifies this topic when it has ended an entry, so that running servers can put it in their logs. */
export const COMMAND_ENTRY_TOPIC = 'audit-log';
/** Each new entry deletes at most this many old ones for each limit, so that no transaction is long. */
const TRIM_BATCH = 500;

/** Adds an entry, and returns its id. With `limits`, it also deletes the entries that are beyond them. */
export function insertEntry(
  db: Database<AuditLogTables>,
  entry: AuditLogDraft & { at: number },
  limits: AuditLogLimits | undefined,
): Promise<number> {
  const tier = chooseTier(entry);
  return db.transaction(async (tx) => {
    await tx.lockName('audit-log');
    const entries = tx.query.selectFrom('kiln_audit_log').limit(1);
    const last = await entries.select('id').orderBy('id', 'desc').executeTakeFirst();
    const ofTier = entries.select('tier_id').where('tier', '=', tier);
    const lastOfTier = await ofTier.orderBy('tier_id', 'desc').executeTakeFirst();
    const id = (last?.id ?? 0) + 1;
    const tierId = (lastOfTier?.tier_id ?? 0) + 1;
    await tx.query
      .insertInto('kiln_audit_log')
      .values({ ...entry, id, tier, tier_id: tierId })
      .execute();
    if (limits) {
      await trim(tx, { tier, upTo: tierId - limits.auditLogEntries, before: entry.at - limits.auditLogRetention });
    }
    if (entry.via === 'command' && entry.outcome !== 'unknown') tx.notify(COMMAND_ENTRY_TOPIC, String(id));
    return id;
  });
}

/** Stores the outcome of an entry that was inserted before its action ran. */
export function endEntry(db: Database<AuditLogTables>, id: number, entry: AuditLogDraft): Promise<void> {
  const { target, detail, outcome, error } = entry;
  return db.transaction(async ({ query, notify }) => {
    await query.updateTable('kiln_audit_log').set({ target, detail, outcome, error }).where('id', '=', id).execute();
    if (entry.via === 'command') notify(COMMAND_ENTRY_TOPIC, String(id));
  });
}

async function trim(
  { query }: Transaction<AuditLogTables>,
  { tier, upTo, before }: { tier: AuditLogTier; upTo: number; before: number },
): Promise<void> {
  const ids = query.selectFrom('kiln_audit_log').select('id').limit(TRIM_BATCH);
  const surplus = ids.where('tier', '=', tier).where('tier_id', '<=', upTo).orderBy('tier_id');
  const expired = ids.where('at', '<', before).orderBy('at');
  await query.deleteFrom('kiln_audit_log').where('id', 'in', surplus).execute();
  await query.deleteFrom('kiln_audit_log').where('id', 'in', expired).execute();
}
