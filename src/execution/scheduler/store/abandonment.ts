import { type ExpressionBuilder, sql } from 'kysely';
import { SECOND } from '../../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { ABANDONED_ENDING } from '../ending.ts';
import type { ExecutionTables } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { finishUnwantedJobs } from './operations.ts';

/*
 * Cancels the operations (Execute requests) whose callers have gone.
 *
 * Only an operation with a `watcher` is ever abandoned. The watcher is the server process to which its caller last
 * opened a stream. When that stream closes, the operation gets a deadline in `abandon_at`. Any stream that is open, or
 * that opens before then, clears the deadline. A process that dies closes no streams, so each process renews a row in
 * `kiln_watchers`, and its operations get a deadline when that row expires.
 */

/**
 * The time that an operation is given after its caller cancelled the call. It is enough for a caller that only reopens
 * its stream, and for a stream on another replica to clear the deadline.
 */
export const CANCEL_GRACE = 3 * SECOND;
export const WATCHER_RENEWAL_INTERVAL = 10 * SECOND;
const MAX_OPERATIONS_PER_SWEEP = 200;

/** The partial index `kiln_operations_abandon` has this condition. */
const HAS_DEADLINE = sql<boolean>`abandon_at is not null and cancelled_at is null`;

/** Records that this process has a stream open on each of these operations. */
export async function markWatched({ watcher }: JobStoreDeps, tx: JobStoreTx, ids: readonly string[]): Promise<void> {
  await tx.query
    .updateTable('kiln_operations')
    .set({ watcher, abandon_at: null })
    .where('id', 'in', ids)
    .where('cancelled_at', 'is', null)
    .execute();
}

/** Records that a stream on each of these operations has closed. One that has moved to another process is left alone. */
export async function markUnwatched(
  { watcher, clock }: JobStoreDeps,
  tx: JobStoreTx,
  ids: readonly string[],
  graceMs: number,
): Promise<void> {
  await setDeadlines(tx, clock.now() + graceMs, (row) => row.and([row('id', 'in', ids), row('watcher', '=', watcher)]));
}

/** Records that this process is alive. */
export async function renewWatcher({ watcher, pool, clock, limits }: JobStoreDeps, tx: JobStoreTx): Promise<void> {
  const expires_at = clock.now() + WATCHER_RENEWAL_INTERVAL + limits.reconnectGrace;
  await tx.query
    .insertInto('kiln_watchers')
    .values({ id: watcher, pool, expires_at })
    .onConflict((conflict) => conflict.column('id').doUpdateSet({ expires_at }))
    .execute();
}

/** Gives a deadline to the operations of each process that has stopped renewing its row. */
export async function expireWatchers({ watcher, pool, clock }: JobStoreDeps, tx: JobStoreTx): Promise<void> {
  const expired = await tx.query
    .deleteFrom('kiln_watchers')
    .where('pool', '=', pool)
    .where('expires_at', '<=', clock.now())
    .where('id', '!=', watcher)
    .returning('id')
    .execute();
  // Only an unfinished job has a `due_at`.
  const unfinished = tx.query.selectFrom('kiln_jobs').select('id').where('due_at', 'is not', null);
  for (const { id } of expired) {
    await setDeadlines(tx, clock.now() + CANCEL_GRACE, (row) =>
      row.and([row('job_id', 'in', unfinished), row('watcher', '=', id), row('abandon_at', 'is', null)]),
    );
  }
}

/** Abandons the oldest operations whose deadlines have passed. Returns whether more may be due. */
export async function abandonOverdue(deps: JobStoreDeps, tx: JobStoreTx): Promise<boolean> {
  const isOverdue = sql<boolean>`${HAS_DEADLINE} and abandon_at <= ${deps.clock.now()}`;
  return abandonOperations(deps, tx, isOverdue);
}

/** Abandons some of the operations that a caller's build has left unfinished. Returns whether there may be more. */
export function abandonBuild(deps: JobStoreDeps, tx: JobStoreTx, invocation: string, caller: string): Promise<boolean> {
  const isLeftOver = sql<boolean>`invocation_id = ${invocation} and caller = ${caller} and watcher is not null
    and cancelled_at is null and (select due_at from kiln_jobs where id = job_id) is not null`;
  return abandonOperations(deps, tx, isLeftOver);
}

async function abandonOperations(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  condition: ReturnType<typeof sql<boolean>>,
): Promise<boolean> {
  const now = deps.clock.now();
  const found = await tx.query
    .selectFrom('kiln_operations')
    .select(['id', 'job_id'])
    .where(condition)
    .where(sql<boolean>`(select pool from kiln_jobs where id = job_id) = ${deps.pool}`)
    .limit(MAX_OPERATIONS_PER_SWEEP)
    .execute();
  if (found.length === 0) return false;
  const ids = found.map(({ id }) => id);
  const jobIds = found.map(({ job_id }) => job_id);
  const jobs = await tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('id', 'in', jobIds).orderBy('id'))
    .execute();
  const unfinished = jobs.filter(({ stage }) => stage !== Stage.COMPLETED);
  // The condition is checked again, because a stream may have opened while the jobs were being locked.
  const update = tx.query.updateTable('kiln_operations').where('id', 'in', ids).where(condition);
  if (unfinished.length > 0) {
    const unfinishedIds = unfinished.map(({ id }) => id);
    await update.set({ cancelled_at: now, abandon_at: now }).where('job_id', 'in', unfinishedIds).execute();
    await finishUnwantedJobs(deps, tx, unfinished, ABANDONED_ENDING);
  }
  // The jobs of the rest have finished, so they keep their results.
  await update.set({ abandon_at: null }).execute();
  return found.length === MAX_OPERATIONS_PER_SWEEP;
}

/** Postpones each deadline to at least `earliest`. */
export async function postponeAbandonment({ pool }: JobStoreDeps, tx: JobStoreTx, earliest: number): Promise<void> {
  await tx.query
    .updateTable('kiln_watchers')
    .set({ expires_at: earliest })
    .where('pool', '=', pool)
    .where('expires_at', '<', earliest)
    .execute();
  await tx.query
    .updateTable('kiln_operations')
    .set({ abandon_at: earliest })
    .where(HAS_DEADLINE)
    .where('abandon_at', '<', earliest)
    .execute();
}

type OperationCondition = (
  row: ExpressionBuilder<ExecutionTables, 'kiln_operations'>,
) => ReturnType<ExpressionBuilder<ExecutionTables, 'kiln_operations'>['and']>;

/** Sets the deadlines, and notifies the operations' open streams so that they can clear them. */
async function setDeadlines(tx: JobStoreTx, deadline: number, condition: OperationCondition): Promise<void> {
  const changed = await tx.query
    .updateTable('kiln_operations')
    .set({ abandon_at: deadline })
    .where(condition)
    .where('cancelled_at', 'is', null)
    .returning('job_id')
    .execute();
  for (const { job_id } of changed) tx.notify(schedulerTopics.job(job_id));
}
