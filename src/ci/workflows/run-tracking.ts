import { sql } from 'kysely';
import type { RunRow } from '../../builds/tables.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { cancelRun, endRun, reconcileRun } from '../runs/completion.ts';
import { findRun, type RunsDeps, servesInstance } from '../runs/deps.ts';
import { queueRun } from '../runs/start-run.ts';
import type { BackgroundTask } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { RetryLaterError } from './retry-later-error.ts';
import { updateRunStatus } from './run-statuses.ts';
import { NEVER_DUE, type WorkflowRunRow } from './tables.ts';

/*
 * Queues the recorded CI runs of workflows, and reflects each run's state in its commit status. Every step is
 * idempotent, and any server may perform it. tables.ts describes the columns.
 */

interface TrackedRun extends Pick<WorkflowRunRow, 'id' | 'repo' | 'commit_id' | 'action' | 'rank' | 'stage'> {
  /** This is null if the repository has been removed. */
  readonly repoName: string | null;
}

const RUNS_PER_PAGE = 200;
/** These retries must fit in the minute after which `reconcileRun` gives up on a run that has no job. */
const MAX_QUEUEING_RETRIES = 5;

/** Queueing is a task of its own because the queue may be in another database than the one that records the run. */
export function createQueueRunTask({ db, runs }: WorkflowsDeps): BackgroundTask<'kiln_workflow_runs'> {
  return {
    table: 'kiln_workflow_runs',
    description: 'queue a workflow run',
    async perform(row) {
      const { id } = row;
      const run = await findRun(runs, id);
      if (run && !run.ended && !run.cancellation) await queueOrEnd(runs, run, row);
      // `NEVER_DUE` marks the row's task as done.
      await db.transaction(({ query }) =>
        query.updateTable('kiln_workflow_runs').set({ due_at: NEVER_DUE }).where('id', '=', id).execute(),
      );
    },
  };
}

/**
 * Queues a run as a job of the scheduler, or ends it with an error. `refusal` says why the run may not start, if so.
 * `starter` is JSON that says who started the run, and `failures` counts the earlier attempts to queue it.
 */
async function queueOrEnd(
  runs: RunsDeps,
  run: RunRow,
  { refusal, starter: initiator, failures }: WorkflowRunRow,
): Promise<void> {
  if (refusal) return endRun(runs, run, { status: errorToStatus(new KilnError(Code.FAILED_PRECONDITION, refusal)) });
  if (!servesInstance(runs, run.instance))
    throw new RetryLaterError("this server does not serve the run's instance", runs.builds.deps.clock.now() + SECOND);
  try {
    await queueRun(runs, run, JSON.parse(initiator));
  } catch (error) {
    if (failures < MAX_QUEUEING_RETRIES) throw error;
    return endRun(runs, run, { status: errorToStatus(KilnError.from(error)) });
  }
}

/**
 * Updates the commit statuses of the unfinished runs, of all repositories or of one. A run that only waits in the queue
 * is left to the reconciler of all runs, so a long queue costs nothing here.
 */
export async function trackWorkflowRuns(deps: WorkflowsDeps, repo?: string): Promise<void> {
  const changing = deps.db.query
    .selectFrom('kiln_workflow_runs as tracked')
    .leftJoin('kiln_runs as run', 'run.build', 'tracked.id')
    .leftJoin('kiln_repos as repo', 'repo.id', 'tracked.repo')
    .select(['tracked.id', 'tracked.repo', 'tracked.commit_id', 'tracked.action', 'tracked.rank', 'tracked.stage'])
    .select(['tracked.created_at', 'repo.name as repoName'])
    .where(sql<boolean>`tracked.stage != 'over'`)
    .where(sql<boolean>`(
      run.build is null or run.ended = 1 or run.attempt > 0 or run.cancellation is not null or repo.id is null
    )`)
    .orderBy('tracked.created_at')
    .orderBy('tracked.id')
    .limit(RUNS_PER_PAGE);
  for (let page = await changing.execute(); ; ) {
    for (const row of page.filter((row) => !repo || row.repo === repo))
      await trackRun(deps, row).catch((error) =>
        deps.log.warn(`cannot update the status of the run ${row.id}: ${errorMessage(error)}`),
      );
    const last = page[RUNS_PER_PAGE - 1];
    if (!last) return;
    page = await changing
      .where(sql<boolean>`(tracked.created_at, tracked.id) > (${last.created_at}, ${last.id})`)
      .execute();
  }
}

async function trackRun(deps: WorkflowsDeps, row: TrackedRun): Promise<void> {
  const { db, runs, repos } = deps;
  const run = await findRun(runs, row.id);
  // Earlier releases did not cancel the runs of a repository that was removed.
  if (run && !run.ended && !run.cancellation && !row.repoName) await cancelRun(runs, run, { reason: 'repo-removed' });
  let stage: WorkflowRunRow['stage'] = 'over';
  // `reconcileRun` ends a run that is cancelled, or whose job has finished or is lost. It returns whether it is over.
  if (run && !(await reconcileRun(runs, run))) stage = run.attempt > 0 ? 'running' : 'queued';
  if (stage === row.stage) return;
  const repo = await repos.findEvenIfRemoved(row.repo);
  await db.transaction(async (tx) => {
    await tx.lockName(`repo ${row.repo}`);
    const { numUpdatedRows } = await tx.query
      .updateTable('kiln_workflow_runs')
      // Once the run is over, the secrets that it was issued are no longer needed for masking.
      .set({ stage, ...(stage === 'over' && { issued: new Uint8Array(0) }) })
      .where('id', '=', row.id)
      .where('stage', '=', row.stage)
      .executeTakeFirst();
    if (numUpdatedRows > 0 && repo) await updateRunStatus(deps, tx, repo, { ...row, stage });
  });
}
