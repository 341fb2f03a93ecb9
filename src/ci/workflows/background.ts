import { sql } from 'kysely';
import { UNSYNCED } from '../../builds/tables.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { systemClock } from '../../lib/clock.ts';
import { errorMessage } from '../../lib/errors.ts';
import { DAY, MINUTE, SECOND } from '../../lib/units.ts';
import { startTaskLoop } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { createRepoEventTask, enqueueRepoEvents } from './inbox.ts';
import { createLaneCheckTask } from './lane-checks.ts';
import { deleteIdleLanes } from './lanes.ts';
import { createPollTask } from './polling.ts';
import { createPostStatusTask } from './post-status.ts';
import { forgetRemovedRepos } from './removal.ts';
import { createQueueRunTask, trackWorkflowRuns } from './run-tracking.ts';
import { createScheduleTask } from './schedules.ts';
import { NEVER_DUE } from './tables.ts';

/**
 * How long repository events, approvals of forks and commit statuses are kept. It is much longer than GitHub allows a
 * webhook to be redelivered, so duplicates are still recognized. A status that is not posted in this time is dropped.
 */
const RETENTION_MS = 30 * DAY;

/** Starts the background work of CI workflows. Call it once the server knows its URL, which statuses link to. */
export function startWorkflowTasks(deps: WorkflowsDeps): AsyncDisposable {
  const { clock, log } = deps;
  const teardown = new Teardown();
  teardown.use(startTaskLoop(deps, createPostStatusTask(deps)));
  teardown.use(startTaskLoop(deps, createQueueRunTask(deps)));
  teardown.use(startTaskLoop(deps, createRepoEventTask(deps)));
  teardown.use(startTaskLoop(deps, createPollTask(deps)));
  teardown.use(startTaskLoop(deps, createLaneCheckTask(deps)));
  teardown.use(
    startTaskLoop(
      deps,
      createScheduleTask(deps, (tx, repo, key, trigger) => enqueueRepoEvents(deps, tx, repo, [[key, trigger]])),
    ),
  );
  const onError = (error: unknown): void => log.error(`cannot update workflow runs: ${errorMessage(error)}`);
  teardown.use(runPeriodically(() => trackWorkflowRuns(deps), { clock: systemClock, intervalMs: SECOND, onError }));
  teardown.use(runPeriodically(() => deleteExpiredRows(deps), { clock, intervalMs: 10 * MINUTE, onError }));
  return teardown;
}

/** Counts the pending events and commit statuses, for the metric `kiln_workflow_backlog`. */
export function countWorkflowBacklog({ db }: WorkflowsDeps): Promise<[{ kind: string }, number][]> {
  const tables = [
    ['events', 'kiln_repo_events'],
    ['statuses', 'kiln_statuses'],
  ] as const;
  return mapSequentially(tables, async ([kind, table]) => {
    // A row whose work is done has `NEVER_DUE` as its due time.
    const waiting = db.query
      .selectFrom(table)
      .select(sql<number>`count(*)`.as('count'))
      .where('due_at', '<', NEVER_DUE);
    return [{ kind }, Number((await waiting.executeTakeFirstOrThrow()).count)];
  });
}

/** The commit does not wait for the disk (UNSYNCED), since the next call repeats any deletion that a crash loses. */
function deleteExpiredRows({ db, clock }: WorkflowsDeps): Promise<void> {
  const cutoff = clock.now() - RETENTION_MS;
  return db.transaction(async (tx) => {
    const { query } = tx;
    await query.deleteFrom('kiln_repo_events').where('created_at', '<', cutoff).execute();
    await query.deleteFrom('kiln_approvals').where('created_at', '<', cutoff).execute();
    await query.deleteFrom('kiln_statuses').where('changed_at', '<', cutoff).execute();
    const isRunDeleted = sql<boolean>`not exists (select 1 from kiln_runs where build = kiln_workflow_runs.id)`;
    await query.deleteFrom('kiln_workflow_runs').where('stage', '=', 'over').where(isRunDeleted).execute();
    await deleteIdleLanes(tx, cutoff);
    await forgetRemovedRepos(tx, clock.now());
  }, UNSYNCED);
}
