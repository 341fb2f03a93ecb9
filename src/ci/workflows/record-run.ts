import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import { recordCancellation } from '../runs/cancellations.ts';
import { computeRequestKey, findRunOfRequest } from '../runs/repeated-requests.ts';
import { recordRun } from '../runs/start-run.ts';
import { createTaskRow, notifyTaskDue } from './background-tasks.ts';
import { coversPullEvent, coversPush, findEarlierRun } from './covering-runs.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { WorkflowAction } from './file/actions.ts';
import { matchesRefPatterns } from './file/ref-patterns.ts';
import { getRunLane, markLaneActive } from './lanes.ts';
import type { WorkflowAtCommit } from './load-workflow.ts';
import type { Repo } from './repos.ts';
import { createWorkflowInitiator, createWorkflowRunSpec } from './run-specs.ts';
import { updateRunStatus } from './run-statuses.ts';
import { asBuildsTx, type WorkflowsTx } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';
import type { StartedAction } from './views.ts';

/** The parts of a `DispatchPlan` that a run is recorded from. */
interface RunOccasion {
  readonly repo: Repo;
  readonly trigger: WorkflowTrigger;
  readonly workflow: WorkflowAtCommit;
  readonly clickedAt?: number;
  readonly receivedAt?: number;
  /** Whether the commit is the stored tip of its lane, which may have moved since `workflow` was loaded. */
  readonly isAtTip: boolean;
}

/**
 * Records a CI run of an action (a job in the workflow file) and its pending commit status. A background task then
 * queues the run, or fails it if there is a `refusal`. The runs that it supersedes are marked as cancelled. Returns an
 * empty list if a pull request's run already covers the event.
 */
export async function recordWorkflowRun(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  { repo, trigger, workflow, isAtTip, clickedAt, receivedAt }: RunOccasion,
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
  const earlier = await findEarlierRun(tx, { repo: repo.id, lane, commit: trigger.commit, action: action.name });
  if (earlier && trigger.pull && receivedAt !== undefined && coversPullEvent(earlier, trigger.pull, receivedAt))
    return [];
  const isCovered = earlier && coversPush(earlier, trigger);
  if (isCovered && cancelsOlder) return [];
  // The run with the highest rank sets the commit's status. A rank is normally the time at which the commit was looked
  // up. A covered push ranks just below the pull request's run.
  const rank = isCovered ? earlier.rank - 1 : Math.max(workflow.seenAt, (earlier?.rank ?? 0) + 1);
  if (cancelsOlder) {
    const ofLane = tx.query
      .selectFrom('kiln_workflow_runs')
      .select('id')
      .where('repo', '=', repo.id)
      .where('lane', '=', lane)
      .where('action', '=', action.name)
      .where(sql<boolean>`stage != 'over'`);
    // A late webhook, or a rerun of an old commit, supersedes only the runs of that commit.
    const older = await (isAtTip ? ofLane : ofLane.where('commit_id', '=', trigger.commit)).execute();
    const cancellation = { reason: 'superseded', run: id, commit: trigger.commit } as const;
    await recordCancellation(
      asBuildsTx(tx),
      older.map((run) => run.id),
      cancellation,
    );
  }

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
      is_tip: Number(isAtTip),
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
  await markLaneActive(tx, repo.id, lane, now);
  if (!refusal)
    await updateRunStatus(deps, tx, repo, {
      id,
      commit_id: trigger.commit,
      action: action.name,
      rank,
      stage: 'queued',
    });
  return [{ action: action.name, id, refusal }];
}
