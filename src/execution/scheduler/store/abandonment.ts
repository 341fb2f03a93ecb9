/*
 * Cancels the operations (Execute requests) whose callers have gone.
 *
 * Only an operation with a `watcher` is ever abandoned. The watcher is the server process to which its caller last
 * opened a stream. When that stream closes, the operation gets a deadline in `abandon_at`. Any stream that is open, or
 * that opens before then, clears the deadline. A process that dies closes no streams, so each process renews a row in
 * `kiln_watchers`, and its operations get a deadline when that row expires.
 */

import { sql } from 'kysely';
import { splitIntoBatches } from '../../../lib/async/batches.ts';
import { SECOND } from '../../../lib/units.ts';
import { schedulerTopics } from '../topics.ts';
import { cancelOperations, MAX_OPERATIONS_PER_STEP } from './cancellation.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { selectOperationsWithJobs } from './operations.ts';

/**
 * The time that an operation is given after its caller cancelled the call. It is enough for a caller that only reopens
 * its stream, and for a stream on another replica to clear the deadline.
 */
export const CANCEL_GRACE = 3 * SECOND;
export const WATCHER_RENEWAL_INTERVAL = 10 * SECOND;

/** Whether this process has a stream open on an operation and, if not, how the last one ended. */
export type StreamState = 'open' | 'cancelled' | 'disconnected';

/** The partial index `kiln_operations_abandon` has this condition. */
const HAS_DEADLINE = sql<boolean>`abandon_at is not null and cancelled_at is null`;

/** Records the state of this process's streams, given the ids of the operations that are in each. */
export async function recordStreams(
  { watcher, clock, limits }: JobStoreDeps,
  tx: JobStoreTx,
  { open, cancelled, disconnected }: Record<StreamState, string[]>,
): Promise<void> {
  if (open.length > 0) {
    await tx.query
      .updateTable('kiln_operations')
      .set({ watcher, abandon_at: null })
      .where('id', 'in', open)
      .where('cancelled_at', 'is', null)
      .execute();
  }
  await setDeadlines(tx, cancelled, watcher, clock.now() + CANCEL_GRACE);
  await setDeadlines(tx, disconnected, watcher, clock.now() + limits.reconnectGrace);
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

/** Gives a deadline to the operations of each process that has stopped renewing its row, and deletes the row. */
export async function expireWatchers({ db, watcher, pool, clock }: JobStoreDeps): Promise<void> {
  const expired = await db.query
    .selectFrom('kiln_watchers')
    .selectAll()
    .where('pool', '=', pool)
    .where('expires_at', '<=', clock.now())
    .where('id', '!=', watcher)
    .execute();
  for (const row of expired) {
    const operations = await db.query
      .selectFrom('kiln_operations')
      .select('id')
      // Only an unfinished job has a `due_at`.
      .where('job_id', 'in', db.query.selectFrom('kiln_jobs').select('id').where('due_at', 'is not', null))
      .where('watcher', '=', row.id)
      .where('abandon_at', 'is', null)
      .execute();
    const ids = operations.map(({ id }) => id);
    for (const step of splitIntoBatches(ids, { maxCount: MAX_OPERATIONS_PER_STEP })) {
      await db.transaction((tx) => setDeadlines(tx, step, row.id, clock.now() + CANCEL_GRACE), { sync: false });
    }
    // The process may have come back meanwhile, and renewed the row.
    const unrenewed = { id: row.id, expires_at: row.expires_at };
    await db.transaction(({ query }) =>
      query
        .deleteFrom('kiln_watchers')
        .where((columns) => columns.and(unrenewed))
        .execute(),
    );
  }
}

/**
 * Abandons some of the operations whose deadlines had passed at `sweptAt`, and returns whether there may be more. That
 * is the time at which the sweep was requested, so a stream that opened earlier is recorded first, however long the
 * database's backlog is.
 */
export async function abandonOverdue(deps: JobStoreDeps, tx: JobStoreTx, sweptAt: number): Promise<boolean> {
  const overdue = await selectOperationsWithJobs(tx.query)
    .select(['kiln_operations.id', 'job_id'])
    .where(HAS_DEADLINE)
    .where('abandon_at', '<=', sweptAt)
    // Appending '' keeps the planner from starting with the pool's jobs.
    .where(sql`pool || ''`, '=', deps.pool)
    .limit(MAX_OPERATIONS_PER_STEP)
    .execute();
  if (overdue.length === 0) return false;
  // Adding 0 keeps the planner on the primary key.
  const condition = sql<boolean>`abandon_at + 0 <= ${sweptAt}`;
  await cancelOperations(deps, tx, overdue, { isAbandoned: true, condition });
  // Those that are still overdue have jobs that finished in time, so they keep their results.
  const ids = overdue.map(({ id }) => id);
  await tx.query
    .updateTable('kiln_operations')
    .set({ abandon_at: null })
    .where('id', 'in', ids)
    .where('cancelled_at', 'is', null)
    .where(condition)
    .execute();
  return overdue.length === MAX_OPERATIONS_PER_STEP;
}

/** Postpones each deadline of the pool to at least `earliest`. */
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
    .where(sql`(select pool from kiln_jobs where id = job_id)`, '=', pool)
    .execute();
}

/**
 * Sets the deadlines of those operations that have not moved to another watcher, and notifies any streams that are open
 * on them, so that they can clear the deadlines.
 */
async function setDeadlines(tx: JobStoreTx, ids: readonly string[], watcher: string, deadline: number): Promise<void> {
  if (ids.length === 0) return;
  const changed = await tx.query
    .updateTable('kiln_operations')
    .set({ abandon_at: deadline })
    .where('id', 'in', ids)
    .where('watcher', '=', watcher)
    .where('cancelled_at', 'is', null)
    .returning('job_id')
    .execute();
  for (const { job_id } of changed) tx.notify(schedulerTopics.job(job_id));
}
