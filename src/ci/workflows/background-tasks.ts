import type { SelectQueryBuilder } from 'kysely';
import { toStorableText, UNSYNCED } from '../../builds/tables.ts';
import { Notifier } from '../../lib/async/notifier.ts';
import { OutageFilter } from '../../lib/async/outage-filter.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { systemClock, withTimeout } from '../../lib/clock.ts';
import { errorMessage } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { computeBackoffMs } from '../../transport/client/retry.ts';
import type { WorkflowsDeps } from './deps.ts';
import { RetryLaterError } from './retry-later-error.ts';
import type { TaskRow, TaskTables, WorkflowsTx, WorkflowTables } from './tables.ts';

/*
 * A job queue in the database. Each piece of background work is a row with a `due_at` time. A server locks a row by
 * setting `held_until`, and renews the lock while it works, so another server takes over within seconds if it dies. A
 * task may therefore be started more than once, and must be idempotent.
 */

type TaskTable = keyof TaskTables;

/** The work to do for each due row of one table. */
export interface BackgroundTask<Name extends TaskTable> {
  readonly table: Name;
  /** A verb phrase such as "poll a repository". A failure is logged as "cannot DESCRIPTION". */
  readonly description: string;
  /** Must advance the row's `due_at` or throw. A throw is retried with backoff, or as a `RetryLaterError` says. */
  perform(row: TaskTables[Name], signal: AbortSignal): Promise<void>;
}

const MAX_CONCURRENT_TASKS = 8;
const LOCK_DURATION_MS = 10 * SECOND;
const POLL_INTERVAL_MS = SECOND;
const ATTEMPT_TIMEOUT_MS = 10 * MINUTE;
const MAX_BACKOFF_MS = 5 * MINUTE;

/** `repo` is the id of the task's repository. The row's `problem` will hold the message of its last failure. */
export function createTaskRow(id: string, repo: string, dueAt: number): TaskRow {
  return { id, repo, due_at: dueAt, held_until: 0, failures: 0, problem: '' };
}

/** Wakes every server's loop for `table` when the transaction commits. */
export function notifyTaskDue(tx: Pick<WorkflowsTx, 'notify'>, table: TaskTable): void {
  tx.notify(table);
}

/** Processes a table's due rows until disposed. Disposal aborts the tasks in progress, and leaves their rows due. */
export function startTaskLoop<Name extends TaskTable>(
  { db, clock, log }: WorkflowsDeps,
  task: BackgroundTask<Name>,
): AsyncDisposable {
  const stop = new AbortController();
  const notifier = new Notifier();
  const inProgress = new Set<Promise<void>>();
  // Kysely cannot type a query on a generic table. The cast is safe because only the TaskRow columns are used.
  const table = task.table as 'kiln_polls';
  const logFailure = (error: unknown): void => {
    if (!stop.signal.aborted) log.warn(`cannot ${task.description}: ${errorMessage(error)}`);
  };
  // UNSYNCED commits do not wait for the disk. If a crash loses one, the task is at worst repeated or delayed.
  const updateRow = (id: string, columns: Partial<TaskRow>): Promise<unknown> =>
    db.transaction(({ query }) => query.updateTable(table).set(columns).where('id', '=', id).execute(), UNSYNCED);

  const selectDue = (query: WorkflowsTx['query']): SelectQueryBuilder<WorkflowTables, typeof table, object> =>
    query.selectFrom(table).where('due_at', '<=', clock.now()).where('held_until', '<=', clock.now());

  async function lockNextRow(): Promise<TaskRow | undefined> {
    // Check with a plain read first, so that an idle loop opens no write transaction.
    if (!(await selectDue(db.query).select('id').limit(1).executeTakeFirst())) return undefined;
    return db.transaction(async (tx) => {
      const row = await tx
        .lockSkippingLocked(selectDue(tx.query).selectAll().orderBy('due_at').limit(1))
        .executeTakeFirst();
      if (row)
        await tx.query
          .updateTable(table)
          .set({ held_until: clock.now() + LOCK_DURATION_MS })
          .where('id', '=', row.id)
          .execute();
      return row;
    }, UNSYNCED);
  }

  /** Performs the task while renewing the row's lock. Returns the columns that record the result. */
  async function performLocked(row: TaskRow): Promise<Partial<TaskRow>> {
    const renewLock = async (): Promise<void> => {
      await updateRow(row.id, { held_until: clock.now() + LOCK_DURATION_MS });
    };
    await using _renewing = runPeriodically(renewLock, {
      clock,
      intervalMs: LOCK_DURATION_MS / 4,
      onError: logFailure,
    });
    try {
      await withTimeout(clock, ATTEMPT_TIMEOUT_MS, stop.signal, (signal) =>
        task.perform(row as TaskTables[Name], signal),
      );
      return { failures: 0, problem: '' };
    } catch (error) {
      if (stop.signal.aborted) return {};
      logFailure(error);
      // Adding 3 skips the shortest backoff delays, which are meant for RPCs.
      const dueAt =
        error instanceof RetryLaterError
          ? error.retryAt
          : clock.now() + computeBackoffMs(row.failures + 3, MAX_BACKOFF_MS);
      return { failures: row.failures + 1, problem: toStorableText(errorMessage(error)), due_at: Math.ceil(dueAt) };
    }
  }

  async function processRow(row: TaskRow): Promise<void> {
    await updateRow(row.id, { ...(await performLocked(row)), held_until: 0 });
  }

  const loop = (async () => {
    const failures = new OutageFilter(clock, logFailure);
    using _subscription = db.subscribe(table, notifier.notify);
    while (!stop.signal.aborted) {
      const row = inProgress.size < MAX_CONCURRENT_TASKS ? await failures.watch(lockNextRow()) : undefined;
      if (!row) {
        // A notification or a finished task ends the wait early. Polling finds the rows that become due with time.
        await notifier.wait(systemClock, POLL_INTERVAL_MS, stop.signal);
        continue;
      }
      const processing: Promise<void> = processRow(row)
        .catch(logFailure)
        .finally(() => {
          inProgress.delete(processing);
          notifier.notify();
        });
      inProgress.add(processing);
    }
    await Promise.all(inProgress);
  })();
  return {
    [Symbol.asyncDispose]() {
      stop.abort();
      return loop;
    },
  };
}
