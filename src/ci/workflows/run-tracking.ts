import { sql } from 'kysely';
import { toBuildView } from '../../builds/build-queries.ts';
import type { RunRow } from '../../builds/tables.ts';
import type { BuildView } from '../../builds/views.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { formatDuration, SECOND } from '../../lib/units.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { cancelRunJob, endRun, reconcileRun } from '../runs/completion.ts';
import { findRun, type RunsDeps, servesInstance } from '../runs/deps.ts';
import { queueRun } from '../runs/start-run.ts';
import type { BackgroundTask } from './background-tasks.ts';
import { type CommitStatus, getRunPagePath, setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { RetryLaterError } from './retry-later-error.ts';
import { NEVER_DUE, type WorkflowRunRow, type WorkflowsTx } from './tables.ts';

/*
 * Queues the recorded CI runs of workflows, cancels superseded ones, and reflects each run's state in its commit
 * status. Every step is idempotent, and any server may perform it. An "action" is a job in the workflow file, a "lane"
 * is a branch or a label for a tag or a fork, and a newer run has a higher "rank". tables.ts describes the columns.
 */

const RUNS_PER_PASS = 1000;
/** These retries must fit in the minute after which `reconcileRun` gives up on a run that has no job. */
const MAX_QUEUEING_RETRIES = 5;
/** These codes blame the commit, and give the status `failure`. Any other blames the system, and gives `error`. */
const COMMIT_FAULT_CODES = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.DEADLINE_EXCEEDED].map(
  (code) => Code[code],
);

/** Queueing is a task of its own because the queue may be in another database than the one that records the run. */
export function createQueueRunTask({ db, runs }: WorkflowsDeps): BackgroundTask<'kiln_workflow_runs'> {
  return {
    table: 'kiln_workflow_runs',
    description: 'queue a workflow run',
    async perform(row) {
      const { id } = row;
      const run = await findRun(runs, id);
      if (run && !run.ended) await queueOrEnd(runs, run, row);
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
  // The run may have been cancelled before it had a job. If so, cancel the job too.
  if ((await findRun(runs, run.build))?.ended) await cancelRunJob(runs, run);
}

/** Cancels the runs that newer ones have superseded, and updates the commit statuses of all unfinished runs. */
export async function trackWorkflowRuns(deps: WorkflowsDeps): Promise<void> {
  // Comparing is_tip keeps a late webhook, or a rerun of an old commit, from cancelling the run of the branch's tip.
  const isOvertaken = sql<number>`case when exists (
    select 1 from kiln_workflow_runs as newer
    where newer.repo = run.repo and newer.lane = run.lane and newer.action = run.action and newer.rank > run.rank
      and newer.cancels_older = 1 and newer.is_tip >= run.is_tip
  ) then 1 else 0 end`;
  const unfinished = deps.db.query
    .selectFrom('kiln_workflow_runs as run')
    .selectAll()
    .select(isOvertaken.as('isOvertaken'))
    .where(sql<boolean>`stage != 'over'`)
    .orderBy('created_at')
    .limit(RUNS_PER_PASS);
  for (const row of await unfinished.execute())
    await trackRun(deps, row).catch((error) =>
      deps.log.warn(`cannot update the status of the run ${row.id}: ${errorMessage(error)}`),
    );
}

async function trackRun(deps: WorkflowsDeps, row: WorkflowRunRow & { isOvertaken: number }): Promise<void> {
  const { db, runs, repos } = deps;
  const run = await findRun(runs, row.id);
  if (run && row.isOvertaken) await cancelRunJob(runs, run);
  let stage: WorkflowRunRow['stage'] = 'over';
  // `reconcileRun` ends a run whose job has finished or is lost, and returns whether the run is over.
  if (run && !(await reconcileRun(runs, run))) stage = run.attempt > 0 ? 'running' : 'queued';
  if (stage === row.stage) return;
  const [repo] = await repos.findBy('id', row.repo);
  await db.transaction(async (tx) => {
    await tx.lockName(`repo ${row.repo}`);
    const { numUpdatedRows } = await tx.query
      .updateTable('kiln_workflow_runs')
      // Once the run is over, the secrets that it was issued are no longer needed for masking.
      .set({ stage, ...(stage === 'over' && { issued: new Uint8Array(0) }) })
      .where('id', '=', row.id)
      .where('stage', '=', row.stage)
      .executeTakeFirst();
    if (numUpdatedRows === 0n || !repo) return;
    const thisRun = await computeStatus(deps, tx, { ...row, stage });
    // The commit may also have a run on another branch. A cancelled run must not hide that run's status.
    const replacement = thisRun.isCancelled ? await findReplacementRun(tx, row) : undefined;
    const { status } = replacement ? await computeStatus(deps, tx, replacement) : thisRun;
    await setCommitStatus(deps, tx, repo, status, row.rank);
  });
}

/** Finds the newest run of the same action and commit that was not cancelled. */
function findReplacementRun(
  { query }: WorkflowsTx,
  { repo, commit_id, action }: WorkflowRunRow,
): Promise<WorkflowRunRow | undefined> {
  return query
    .selectFrom('kiln_workflow_runs as run')
    .innerJoin('kiln_builds as build', 'build.id', 'run.id')
    .selectAll('run')
    .where('repo', '=', repo)
    .where('commit_id', '=', commit_id)
    .where('action', '=', action)
    .where(sql<boolean>`coalesce(outcome, '') != 'cancelled'`)
    .orderBy('rank', 'desc')
    .limit(1)
    .executeTakeFirst();
}

async function computeStatus(
  { clock }: WorkflowsDeps,
  { query }: WorkflowsTx,
  { id, commit_id, action, rank, stage, isOvertaken }: WorkflowRunRow & { isOvertaken?: number },
): Promise<{ status: CommitStatus; isCancelled: boolean }> {
  const build = await query.selectFrom('kiln_builds').selectAll().where('id', '=', id).executeTakeFirst();
  const outcome =
    stage === 'over'
      ? describeOutcome(build && toBuildView(build, clock.now()), Boolean(isOvertaken))
      : { state: 'pending' as const, description: stage === 'queued' ? 'Queued' : 'Running' };
  return {
    status: { commit_id, context: action, rank, path: getRunPagePath(id), ...outcome },
    isCancelled: build?.outcome === 'cancelled',
  };
}

function describeOutcome(
  build: BuildView | undefined,
  isOvertaken: boolean,
): Pick<CommitStatus, 'state' | 'description'> {
  if (!build) return { state: 'error', description: 'The run is no longer kept' };
  // `exit` is the run's exit code. If the run ended with an error, it is the name of the gRPC code, and `failure` is
  // the message.
  const { exit = '', failure } = build.facts;
  const time = formatDuration(Math.max(SECOND, Math.round(build.durationMs / SECOND) * SECOND));
  if (build.state === 'succeeded') return { state: 'success', description: `Passed in ${time}` };
  if (build.state === 'cancelled')
    return { state: 'error', description: isOvertaken ? 'Cancelled by a newer run' : 'Cancelled' };
  if (!failure) return { state: 'failure', description: `Failed with exit code ${exit} after ${time}` };
  return {
    state: COMMIT_FAULT_CODES.includes(exit) ? 'failure' : 'error',
    description: failure.split('\n', 1)[0] ?? '',
  };
}
