import { sql } from 'kysely';
import { toBuildView } from '../../builds/build-queries.ts';
import type { BuildView } from '../../builds/views.ts';
import { Code } from '../../lib/errors.ts';
import { formatDuration, SECOND } from '../../lib/units.ts';
import { readCancellation } from '../runs/cancellations.ts';
import type { RunCancellation } from '../runs/views.ts';
import { type CommitStatus, getRunPagePath, getStatusId, setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { FORK_LANE_PATTERN } from './lanes.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunRow, WorkflowsTx } from './tables.ts';

/* Decides the commit status of an action (a job in the workflow file), which may have several runs on one commit. */

type ReportedRun = Pick<WorkflowRunRow, 'id' | 'commit_id' | 'action' | 'rank' | 'stage'>;
type Result = Pick<CommitStatus, 'state' | 'description'>;

/** These codes blame the commit, and give the status `failure`. Any other blames the system, and gives `error`. */
const COMMIT_FAULT_CODES = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.DEADLINE_EXCEEDED].map(
  (code) => Code[code],
);

/** The descriptions leave out who cancelled a run, because a public repository's statuses are public. */
const CANCELLATION_DESCRIPTIONS: Record<RunCancellation['reason'], string> = {
  superseded: 'Cancelled by a newer run',
  requested: 'Cancelled',
  'repo-removed': 'Cancelled, because the repository was removed from Kiln',
};

/** Updates a commit's status after one of its runs has reached a new stage. The caller holds the repository's lock. */
export async function updateRunStatus(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  run: ReportedRun,
): Promise<void> {
  if (!repo.statuses) return;
  const deciding = (await findDecidingRun(tx, repo, run)) ?? run;
  const { id, commit_id, action, rank } = deciding;
  // The stored status changes if this run decides it, or if it was this run's until the run was cancelled.
  if (id !== run.id && !(await isStatusOf(tx, repo, run))) return;
  const status = { commit_id, context: action, rank, path: getRunPagePath(id) };
  const result = await describeResult(deps, tx, deciding);
  await setCommitStatus(deps, tx, repo, { ...status, ...result }, Number.MAX_SAFE_INTEGER);
}

/**
 * Finds the newest run of the same action and commit. A cancelled run says nothing about the commit, so it decides only
 * if there is no other. Anyone can propose one of the repository's own commits from a fork, so a fork's run never
 * overrules a trusted one.
 */
async function findDecidingRun(
  { query }: WorkflowsTx,
  repo: Repo,
  { commit_id, action }: ReportedRun,
): Promise<ReportedRun | undefined> {
  const newest = query
    .selectFrom('kiln_workflow_runs as run')
    .innerJoin('kiln_builds as build', 'build.id', 'run.id')
    .select(['run.id', 'run.commit_id', 'run.action', 'run.rank', 'run.stage'])
    .where('run.repo', '=', repo.id)
    .where('run.commit_id', '=', commit_id)
    .where('run.action', '=', action)
    .orderBy('run.rank', 'desc')
    .limit(1);
  const uncancelled = newest.where(sql<boolean>`coalesce(build.outcome, '') != 'cancelled'`);
  return (
    (await uncancelled.where('run.lane', 'not like', FORK_LANE_PATTERN).executeTakeFirst()) ??
    (await uncancelled.executeTakeFirst()) ??
    newest.executeTakeFirst()
  );
}

async function isStatusOf(
  { query }: WorkflowsTx,
  repo: Repo,
  { id, commit_id, action }: ReportedRun,
): Promise<boolean> {
  const statuses = query.selectFrom('kiln_statuses').select('path');
  const stored = await statuses.where('id', '=', getStatusId(repo, commit_id, action)).executeTakeFirst();
  return stored?.path === getRunPagePath(id);
}

async function describeResult(
  { clock }: WorkflowsDeps,
  { query }: WorkflowsTx,
  { id, stage }: ReportedRun,
): Promise<Result> {
  if (stage !== 'over') return { state: 'pending', description: stage === 'queued' ? 'Queued' : 'Running' };
  const build = await query
    .selectFrom('kiln_builds as build')
    .leftJoin('kiln_runs as run', 'run.build', 'build.id')
    .selectAll('build')
    .select('run.cancellation')
    .where('build.id', '=', id)
    .executeTakeFirst();
  if (!build) return { state: 'error', description: 'The run is no longer kept' };
  return describeOutcome(toBuildView(build, clock.now()), readCancellation(build, build));
}

function describeOutcome(build: BuildView, cancellation: RunCancellation | undefined): Result {
  // `exit` is the run's exit code. If the run ended with an error, it is the name of the gRPC code, and `failure` is
  // the message.
  const { exit = '', failure } = build.facts;
  const runningMs = build.durationMs - (build.queuedMs ?? 0);
  const time = formatDuration(Math.max(SECOND, Math.round(runningMs / SECOND) * SECOND));
  if (build.state === 'succeeded') return { state: 'success', description: `Passed in ${time}` };
  if (build.state === 'cancelled')
    return { state: 'error', description: CANCELLATION_DESCRIPTIONS[cancellation?.reason ?? 'requested'] };
  if (!failure) return { state: 'failure', description: `Failed with exit code ${exit} after ${time}` };
  return {
    state: COMMIT_FAULT_CODES.includes(exit) ? 'failure' : 'error',
    description: failure.split('\n', 1)[0] ?? '',
  };
}
