import { createTableBuilder, type DatabaseSchema } from '../../../lib/db/migrations.ts';
import type { AuditLogEntry } from './views.ts';

/**
 * Each tier is trimmed by itself, so that no number of entries in one can push out those of another.
 *
 * - `admin`: what admins and commands did.
 * - `user`: what other callers did, such as signing in.
 * - `denied`: what other callers tried and could not do.
 */
export type AuditLogTier = 'admin' | 'user' | 'denied';

export interface AuditLogTables {
  /** `id` counts all entries in the order of their commits, and `tier_id` counts those of one tier. */
  kiln_audit_log: AuditLogEntry & { tier: AuditLogTier; tier_id: number };
}

export const AUDIT_LOG_COLUMNS = [
  'id',
  'at',
  'actor',
  'role',
  'address',
  'via',
  'action',
  'target',
  'detail',
  'outcome',
  'error',
] as const;

export const AUDIT_LOG_SCHEMA: DatabaseSchema = {
  name: 'audit-log',
  migrations: [
    async (query, dialect) => {
      await createTableBuilder(query, dialect)('kiln_audit_log', 'id', {
        number: 'id at tier_id',
        text: 'tier actor role address via action target detail outcome error',
      });
      await query.schema.createIndex('kiln_audit_log_tier').on('kiln_audit_log').columns(['tier', 'tier_id']).execute();
      await query.schema.createIndex('kiln_audit_log_at').on('kiln_audit_log').column('at').execute();
    },
  ],
};
