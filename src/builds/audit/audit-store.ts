/* Stores which actions have been audited, and what differed. */

import { sql } from 'kysely';
import { DAY, HOUR, MINUTE } from '../../lib/units.ts';
import type { InstanceFilter } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import type { ActionDifference, ActionRef } from '../explain/views.ts';
import { computeActionKey, computeSlotKey } from '../history/keys.ts';
import { toStorableText, UNSYNCED } from '../tables.ts';
import type { AuditOutcome } from './tables.ts';
import type { ActionAudit, AuditReport } from './views.ts';

type StoreDeps = Pick<BuildsDeps, 'db' | 'clock'>;

const RETENTION = 30 * DAY;
/** How long an action is left alone after each outcome. */
const REST_TIMES: Record<AuditOutcome, number> = {
  same: RETENTION,
  differs: RETENTION,
  skipped: 7 * DAY,
  'no-worker': 6 * HOUR,
  postponed: 10 * MINUTE,
};
/** A claim outlasts any audit, and frees the action if its replica dies. */
const CLAIM_TIME = HOUR;
const COMPARED: AuditOutcome[] = ['same', 'differs'];
const MAX_AUDITS = 100_000;
const MAX_FINDINGS = 1000;
const MAX_DELETED_PER_STEP = 500;

/** Reserves an action for this replica. Returns false if it is reserved or audited already. */
export async function claimAudit({ db, clock }: StoreDeps, ref: ActionRef): Promise<boolean> {
  const at = clock.now();
  const key = { action: computeActionKey(ref), instance: ref.instance };
  const inserted = await db.transaction(
    ({ query }) =>
      query
        .insertInto('kiln_audits')
        .values({ ...key, outcome: 'postponed', differences: '[]', at, expires_at: at + CLAIM_TIME })
        .onConflict((conflict) => conflict.doNothing())
        .returning('action')
        .execute(),
    UNSYNCED,
  );
  return inserted.length > 0;
}

/** Records how a claimed action's audit ended, and counts each difference under its target and output. */
export async function recordAudit(
  { db, clock }: StoreDeps,
  ref: ActionRef,
  { outcome, differences }: { outcome: AuditOutcome; differences: readonly ActionDifference[] },
): Promise<void> {
  const at = clock.now();
  const owner = { instance: ref.instance, target: toStorableText(ref.target), mnemonic: toStorableText(ref.mnemonic) };
  await db.transaction(async ({ query }) => {
    await query
      .updateTable('kiln_audits')
      .set({ outcome, differences: JSON.stringify(differences), at, expires_at: at + REST_TIMES[outcome] })
      .where('action', '=', computeActionKey(ref))
      .execute();
    for (const difference of differences) {
      const latest = { action_digest: ref.action, difference: JSON.stringify(difference), at };
      const count = sql<number>`kiln_audit_findings.count + 1`;
      await query
        .insertInto('kiln_audit_findings')
        .values({ id: computeSlotKey(ref, difference.name), ...owner, ...latest, count: 1 })
        .onConflict((conflict) => conflict.column('id').doUpdateSet({ ...latest, count }))
        .execute();
    }
  }, UNSYNCED);
}

/** Deletes some of the rows that have expired or are too many. Returns whether there may be more to delete. */
export async function pruneAudits({ db, clock }: StoreDeps): Promise<boolean> {
  const now = clock.now();
  const audits = db.query.selectFrom('kiln_audits');
  const findings = db.query.selectFrom('kiln_audit_findings');
  const lastAudits = audits.select('expires_at').orderBy('expires_at', 'desc');
  const excessAudit = await lastAudits.limit(1).offset(MAX_AUDITS).executeTakeFirst();
  const excessFinding = await findings
    .select('at')
    .orderBy('at', 'desc')
    .limit(1)
    .offset(MAX_FINDINGS)
    .executeTakeFirst();
  // The rows that expire first are claims, which must not go early while another replica works on them.
  const oldAudits = audits
    .select('action')
    .where('expires_at', '<=', Math.max(now, excessAudit?.expires_at ?? 0))
    .where((row) => row.or([row('expires_at', '<=', now), row('outcome', '!=', 'postponed')]))
    .limit(MAX_DELETED_PER_STEP);
  return db.transaction(async ({ query }) => {
    const findingCutoff = Math.max(now - RETENTION, excessFinding?.at ?? 0);
    await query.deleteFrom('kiln_audit_findings').where('at', '<=', findingCutoff).execute();
    const deleted = await query
      .deleteFrom('kiln_audits')
      .where('action', 'in', oldAudits)
      .returning('action')
      .execute();
    return deleted.length === MAX_DELETED_PER_STEP;
  }, UNSYNCED);
}

/** Reports on the instances that a caller may see. Expired rows are left out, since only a running audit deletes them. */
export async function readAuditReport(
  { db, clock }: StoreDeps,
  { percent, canSee }: { percent: number; canSee: InstanceFilter },
): Promise<AuditReport> {
  const totals = await db.query
    .selectFrom('kiln_audits')
    .select(({ fn }) => ['instance', 'outcome', fn.countAll().as('count')])
    .where('outcome', 'in', COMPARED)
    .where('expires_at', '>', clock.now())
    .groupBy(['instance', 'outcome'])
    .execute();
  const visible = totals.filter(({ instance }) => canSee(instance));
  const sum = (groups: typeof totals): number => groups.reduce((total, { count }) => total + Number(count), 0);
  const rows = await db.query
    .selectFrom('kiln_audit_findings')
    .selectAll()
    .where('at', '>', clock.now() - RETENTION)
    .orderBy('count', 'desc')
    .orderBy('at', 'desc')
    .orderBy('difference')
    .limit(MAX_FINDINGS)
    .execute();
  return {
    percent,
    audited: sum(visible),
    differing: sum(visible.filter(({ outcome }) => outcome === 'differs')),
    findings: rows
      .filter(({ instance }) => canSee(instance))
      .map(({ instance, target, mnemonic, action_digest, difference, count, at }) => ({
        instance,
        target,
        mnemonic,
        action: action_digest,
        difference: JSON.parse(difference),
        count,
        at,
      })),
  };
}

/** Returns undefined if the action has not been run again and compared. */
export async function findActionAudit(
  { db, clock }: StoreDeps,
  ref: Pick<ActionRef, 'instance' | 'action'>,
): Promise<ActionAudit | undefined> {
  const row = await db.query
    .selectFrom('kiln_audits')
    .select(['at', 'differences'])
    .where('action', '=', computeActionKey(ref))
    .where('outcome', 'in', COMPARED)
    .where('expires_at', '>', clock.now())
    .executeTakeFirst();
  return row && { at: row.at, differences: JSON.parse(row.differences) };
}
