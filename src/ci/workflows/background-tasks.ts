import type { SelectQueryBuilder } from 'kysely';
import { toStorableText, UNSYNCED } from '../../builds/tables.ts';
import { Notifier } from '../../lib/async/notifier.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { systemClock, withTimeout } from '../../lib/clock.ts';
import { errorMessage } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { computeBackoffMs } from '../../transport/client/retry.ts';
import type { WorkflowsDeps } from './deps.ts';
import { RetryLaterError } from './retry-later-error.ts';
import type { TaskRow, TaskTables, WorkflowsTx, WorkflowTables } from './tables.ts';

/*
 * All background work is a row with a time at which it is due. A server holds the row while it works on it, and keeps
 * renewing that hold, so the work of one that died is taken up within seconds. It may thus be begun twice.
 */

type TaskTable = keyof TaskTables;

export interface BackgroundTask<Name extends TaskTable> {
  readonly table: Name;
  /** Completes "cannot …". */
  readonly description: string;
  /** It must move the row's `due_at`, or throw. */
  perform(row: TaskTables[Name], signal: AbortSignal): Promise<void>;
}

const MAX_CONCURRENT_TASKS = 8;
const LOCK_DURATION_MS = 10 * SECOND;
const POLL_INTERVAL_MS = SECOND;
const ATTEMPT_TIMEOUT_MS = 10 * MINUTE;
const MAX_BACKOFF_MS = 5 * MINUTE;

export function createTaskRow(id: string, repo: string, dueAt: number): TaskRow {
  return { id, repo, due_at: dueAt, held_until: 0, failures: 0, problem: '' };
}

/** Has every server look at a table as soon as the transaction commits. */
export function notifyTaskDue(tx: Pick<WorkflowsTx, 'notify'>, table: TaskTable): void {
  tx.notify(table);
}

/** Works through a table until disposed of, which cuts short what is in progress and leaves it due. */
export function startTaskLoop<Name extends TaskTable>(
  { db, clock, log }: WorkflowsDeps,
  task: BackgroundTask<Name>,
): AsyncDisposable {
  const [stop, notifier, inProgress] = [new AbortController(), new Notifier(), new Set<Promise<void>>()];
  // Only the columns that every such table has are used here.
  const table = task.table as 'kiln_polls';
  const logFailure = (error: unknown): void =>
    void (stop.signal.aborted || log.warn(`cannot ${task.description}: ${errorMessage(error)}`));
  const updateRow = (id: string, columns: Partial<TaskRow>): Promise<unknown> =>
    db.transaction(({ query }) => query.updateTable(table).set(columns).where('id', '=', id).execute(), UNSYNCED);

  const selectDue = (query: WorkflowsTx['query']): SelectQueryBuilder<WorkflowTables, typeof table, object> =>
    query.selectFrom(table).where('due_at', '<=', clock.now()).where('held_until', '<=', clock.now());

  async function lockNextRow(): Promise<TaskRow | undefined> {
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

  async function performLocked(row: TaskRow): Promise<Partial<TaskRow>> {
    const renewLock = async (): Promise<void> =>
      void (await updateRow(row.id, { held_until: clock.now() + LOCK_DURATION_MS }));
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
    using _subscription = db.subscribe(table, notifier.notify);
    while (!stop.signal.aborted) {
      const row = inProgress.size < MAX_CONCURRENT_TASKS ? await lockNextRow().catch(logFailure) : undefined;
      if (!row) {
        await notifier.wait(systemClock, POLL_INTERVAL_MS, stop.signal);
        continue;
      }
      const processing: Promise<void> = processRow(row)
        .catch(logFailure)
        .finally(() => inProgress.delete(processing) && notifier.notify());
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
