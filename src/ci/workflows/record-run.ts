import { randomUUID } from 'node:crypto';
import { computeRequestKey, findRunOfRequest } from '../runs/repeated-requests.ts';
import { recordRun } from '../runs/start-run.ts';
import { createTaskRow, notifyTaskDue } from './background-tasks.ts';
import { getRunPagePath, setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { WorkflowAction } from './file/actions.ts';
import { matchesRefPatterns } from './file/ref-patterns.ts';
import type { WorkflowAtCommit } from './load-workflow.ts';
import type { Repo } from './repos.ts';
import { createWorkflowInitiator, createWorkflowRunSpec } from './run-specs.ts';
import { asBuildsTx, type WorkflowsTx } from './tables.ts';
import { getRunLane, type WorkflowTrigger } from './triggers.ts';
import type { StartedAction } from './views.ts';

/**
 * Records a CI run of an action (a job in the workflow file) and its pending commit status. A background task then
 * queues the run, or fails it if there is a `refusal`. Returns an empty list if a pull request's run already covers the
 * commit, unless the action allows concurrent runs on the branch.
 */
export async function recordWorkflowRun(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  {
    repo,
    trigger,
    workflow,
    clickedAt,
  }: { repo: Repo; trigger: WorkflowTrigger; workflow: WorkflowAtCommit; clickedAt?: number },
  action: WorkflowAction,
  refusal: string,
): Promise<StartedAction[]> {
  const id = randomUUID();
  // A lane is a branch, or a label for a tag or a fork. A newer run may cancel older runs of its action and lane.
  const lane = getRunLane(trigger);
  const now = deps.clock.now();
  const request =
    clickedAt === undefined
      ? undefined
      : { key: computeRequestKey(trigger.actor ?? '', repo.id, action.name, trigger), receivedAt: clickedAt };
  const repeated = request && (await findRunOfRequest(asBuildsTx(tx), request));
  if (repeated) return [{ action: action.name, id: repeated.build, refusal }];
  // `concurrentOn` lists the branches on which runs do not cancel each other. By default it is the default branch.
  const cancelsOlder = action.concurrentOn
    ? !matchesRefPatterns(action.concurrentOn, lane)
    : lane !== repo.default_branch;
  const last = await tx.query
    .selectFrom('kiln_workflow_runs')
    .select(['cause', 'rank'])
    .where('repo', '=', repo.id)
    .where('lane', '=', lane)
    .where('action', '=', action.name)
    .where('commit_id', '=', trigger.commit)
    .orderBy('rank', 'desc')
    .limit(1)
    .executeTakeFirst();
  // A push to a pull request's branch causes two events, in either order. The pull request's run sets the status.
  // `last.cause` is that run's trigger, which has `pull` if it was a pull request.
  const isCovered = last && trigger.kind === 'push' && !trigger.rerunOf && 'pull' in JSON.parse(last.cause);
  if (isCovered && cancelsOlder) return [];
  // The run with the highest rank sets the commit's status and cancels the others. A rank is normally the time at which
  // the commit was looked up. A covered push ranks just below the pull request's run.
  const rank = isCovered ? last.rank - 1 : Math.max(workflow.seenAt, (last?.rank ?? 0) + 1);

  const initiator = createWorkflowInitiator(repo, action.name, trigger);
  const spec = createWorkflowRunSpec(repo, refusal ? { ...action, steps: [], env: {} } : action, trigger);
  spec.warnings = [...(workflow.warnings ?? [])];
  await recordRun(deps.runs, asBuildsTx(tx), { id, spec, initiator, request, rerunOf: trigger.rerunOf });
  await tx.query
    .insertInto('kiln_workflow_runs')
    .values({
      // These columns schedule the background task.
      ...createTaskRow(id, repo.id, now),
      created_at: now,
      action: action.name,
      lane,
      commit_id: trigger.commit,
      rank,
      // This is whether the commit was its branch's tip. A run that was not at the tip never cancels one that was.
      is_tip: Number(workflow.isTip),
      cancels_older: Number(cancelsOlder),
      stage: 'queued',
      cause: JSON.stringify(trigger),
      starter: JSON.stringify(initiator),
      refusal: refusal.replaceAll('\0', ''),
      // This will hold the secrets that the run is given, encrypted.
      issued: new Uint8Array(0),
    })
    .execute();
  notifyTaskDue(tx, 'kiln_workflow_runs');
  const status = { commit_id: trigger.commit, context: action.name, rank, path: getRunPagePath(id) };
  if (!refusal) await setCommitStatus(deps, tx, repo, { ...status, state: 'pending', description: 'Queued' });
  return [{ action: action.name, id, refusal }];
}
