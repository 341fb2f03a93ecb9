import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';

/**
 * How the audit of an action ended.
 *
 * - `same`, `differs`: it ran again, and its outputs were compared.
 * - `skipped`: it is unsafe to repeat, its result or an input is gone, or it ended without a result.
 * - `no-worker`: no connected worker could run it.
 * - `postponed`: its workers were needed for other work, or the audit was cancelled or interrupted.
 */
export type AuditOutcome = 'same' | 'differs' | 'skipped' | 'no-worker' | 'postponed';

/** An action that a replica is auditing or has audited. While the row lasts, no replica takes the action again. */
export interface AuditRow {
  /** The action's key in `kiln_build_actions`. */
  action: string;
  instance: string;
  outcome: AuditOutcome;
  /** The `ActionDifference`s, as JSON. */
  differences: string;
  at: number;
  expires_at: number;
}

/** An output of a target that has differed. `AuditFinding` describes the columns. */
export interface AuditFindingRow {
  /** A hash of the instance, the target, the mnemonic and the output's path. */
  id: string;
  instance: string;
  target: string;
  mnemonic: string;
  action_digest: string;
  /** The `ActionDifference`, as JSON. */
  difference: string;
  count: number;
  at: number;
}

export interface AuditTables {
  kiln_audits: AuditRow;
  kiln_audit_findings: AuditFindingRow;
}

export const addAuditTables: Migration = async (query, dialect) => {
  const create = createTableBuilder(query, dialect);
  await create('kiln_audits', 'action', { text: 'action instance outcome differences', number: 'at expires_at' });
  await create('kiln_audit_findings', 'id', {
    text: 'id instance target mnemonic action_digest difference',
    number: 'count at',
  });
  await sql`create index kiln_audits_expiry on kiln_audits (expires_at)`.execute(query);
};
