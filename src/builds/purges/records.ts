import { sql } from 'kysely';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { BuildsDeps } from '../deps.ts';
import { type BuildsTransaction, SQL_BATCH_LIMITS, toStorableText } from '../tables.ts';
import { computeRuleNames, type PurgeSubject } from './names.ts';
import type { PurgeRow } from './tables.ts';

export type PurgesDeps = Pick<BuildsDeps, 'db' | 'clock' | 'telemetry' | 'stopping'>;

/** Selects one purge by its id, or else the latest purge of a subject. `all` extends it to every repeat. */
export type UndoTarget = ({ readonly id: number } | PurgeSubject) & { readonly all: boolean };

export interface NewPurge extends PurgeSubject {
  readonly instance: string;
  /** With this, the purge is made no earlier than this time, and an active one since then is used instead. */
  readonly mustReach?: number;
}

/** Replicas of earlier releases use this topic, and a lock of the same name. */
export const PURGES_TOPIC = 'purges';

/**
 * Runs `work` under the lock that orders all changes to purges. Rows that it adds, or whose state it changes, must get
 * `revision`, and it must then notify `PURGES_TOPIC`.
 */
export function changePurges<T>(
  { db, clock }: PurgesDeps,
  work: (tx: BuildsTransaction, revision: number) => Promise<T>,
): Promise<T> {
  return db.transaction(async (tx) => {
    await tx.lockName(PURGES_TOPIC);
    // Revisions follow the clock, so that running replicas still see new ones after the database is restored.
    const revision = Math.max((await readMax(tx, 'revision')) + 1, Math.floor(clock.now()));
    await recordForeignBatch(tx, revision);
    return work(tx, revision);
  });
}

/** Makes records for the purges that an earlier release stored, before an upgrade or during one. */
export async function recordForeignPurges(deps: PurgesDeps): Promise<void> {
  const findOne = deps.db.query.selectFrom('kiln_purges').select('at').whereRef('recorded_at', '<>', 'at').limit(1);
  // Every change begins by recording a batch of them.
  while (await findOne.executeTakeFirst()) await changePurges(deps, async () => {});
}

export function insertPurge(deps: PurgesDeps, request: NewPurge, by: string): Promise<PurgeRow> {
  const { instance, mustReach, ...subject } = request;
  return changePurges(deps, async (tx, revision) => {
    // Purge times never decrease, because an earlier release loads only the rows from the latest time that it has seen.
    const at = Math.max(deps.clock.now(), await readMax(tx, 'at'), mustReach ?? 0);
    const [latest] = await listStanding(tx, computeRuleNames(subject).name);
    // A repeat that would cover nothing more is the same purge, so one undo takes it back.
    if (latest?.state === 'active' && (subject.kind === 'invocation' || latest.at >= (mustReach ?? at))) return latest;
    const id = (await readMax(tx, 'id')) + 1;
    const row = { ...createRow({ ...subject, at, caller: toStorableText(by) }, id, revision), instance };
    await tx.query.insertInto('kiln_purge_records').values(row).execute();
    await writeLatest(tx, row);
    tx.notify(PURGES_TOPIC);
    return row;
  });
}

/** Returns the purges that it has undone, and the purges of the same thing that stand. */
export function undoPurges(
  deps: PurgesDeps,
  target: UndoTarget,
  by: string,
): Promise<{ undone: PurgeRow[]; standing: PurgeRow[] }> {
  return changePurges(deps, async (tx, revision) => {
    const chosen = await findPurgeToUndo(tx, target);
    const { name } = chosen;
    // The purges of one invocation all cover the same results, so undoing only one of them would do nothing.
    const undoesAll = target.all || chosen.kind === 'invocation';
    const update = tx.query
      .updateTable('kiln_purge_records')
      .set({ state: 'undone', closed_at: deps.clock.now(), undone_by: toStorableText(by), revision })
      .where('name', '=', name)
      .where('state', '!=', 'undone');
    const undone = await (undoesAll ? update : update.where('id', '=', chosen.id)).returningAll().execute();
    const standing = await listStanding(tx, name);
    for (const value of new Set(undone.map((row) => row.value))) {
      const latest = standing.find((row) => row.value === value);
      if (latest) await writeLatest(tx, latest);
      else
        await tx.query.deleteFrom('kiln_purges').where('kind', '=', chosen.kind).where('value', '=', value).execute();
    }
    tx.notify(PURGES_TOPIC);
    return { undone: undone.sort((a, b) => b.id - a.id), standing };
  });
}

async function findPurgeToUndo(tx: BuildsTransaction, target: UndoTarget): Promise<PurgeRow> {
  const advice = '"kiln purge list --state all" lists the purges';
  if ('kind' in target) {
    const [latest] = await listStanding(tx, computeRuleNames(target).name);
    if (latest) return latest;
    throw new KilnError(Code.NOT_FOUND, `the ${target.kind} ${quote(target.value)} has no purge to undo; ${advice}`);
  }
  const row = await tx.query
    .selectFrom('kiln_purge_records')
    .selectAll()
    .where('id', '=', target.id)
    .executeTakeFirst();
  if (!row) throw new KilnError(Code.NOT_FOUND, `there is no purge ${target.id}; ${advice}`);
  if (row.state !== 'undone') return row;
  throw new KilnError(Code.FAILED_PRECONDITION, `purge ${row.id} has already been undone by ${quote(row.undone_by)}`);
}

/** Lists the purges with a rule name that have not been undone, latest first. */
function listStanding({ query }: BuildsTransaction, name: string): Promise<PurgeRow[]> {
  const rows = query.selectFrom('kiln_purge_records').selectAll().where('name', '=', name);
  return rows.where('state', '!=', 'undone').orderBy('at', 'desc').orderBy('id', 'desc').execute();
}

async function recordForeignBatch(tx: BuildsTransaction, revision: number): Promise<void> {
  const found = await tx.query
    .selectFrom('kiln_purges')
    .select(['kind', 'value', 'at', 'caller'])
    .whereRef('recorded_at', '<>', 'at')
    .orderBy('at')
    .limit(SQL_BATCH_LIMITS.maxCount)
    .execute();
  if (found.length === 0) return;
  const firstId = (await readMax(tx, 'id')) + 1;
  const rows = found.map((purge, index) => createRow(purge, firstId + index, revision));
  await tx.query.insertInto('kiln_purge_records').values(rows).execute();
  const recorded = sql`select kind, value from kiln_purge_records where id >= ${firstId}`;
  await sql`update kiln_purges set recorded_at = at where (kind, value) in (${recorded})`.execute(tx.query);
  tx.notify(PURGES_TOPIC);
}

function createRow(purge: Pick<PurgeRow, 'kind' | 'value' | 'at' | 'caller'>, id: number, revision: number): PurgeRow {
  const progress = { state: 'active', closed_at: 0, undone_by: '', seen_at: 0, seen_count: 0 } as const;
  return { ...purge, ...computeRuleNames(purge), ...progress, id, revision, instance: '' };
}

/** Writes a purge to the table that replicas of earlier releases read. */
async function writeLatest({ query }: BuildsTransaction, { kind, value, at, caller }: PurgeRow): Promise<void> {
  // Those replicas serve no scope's results, and could load no more purges after an entry of the form `DIGEST@SCOPE`.
  if (kind === 'scope' || (kind === 'entry' && value.includes('@'))) return;
  const change = { at, caller, recorded_at: at };
  await query
    .insertInto('kiln_purges')
    .values({ kind, value, ...change })
    .onConflict((conflict) => conflict.columns(['kind', 'value']).doUpdateSet(change))
    .execute();
}

async function readMax({ query }: BuildsTransaction, column: 'id' | 'revision' | 'at'): Promise<number> {
  const select = query.selectFrom('kiln_purge_records').select(({ fn }) => fn.max<number | null>(column).as('max'));
  return (await select.executeTakeFirstOrThrow()).max ?? 0;
}
