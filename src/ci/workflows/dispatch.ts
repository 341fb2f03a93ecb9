import { excluding } from '../../lib/async/batches.ts';
import { Code, hasCode, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { suggestName } from '../../lib/yaml/problems.ts';
import { checkRun } from '../runs/start-run.ts';
import { checkForkApproval, findApprovalProblem, recordApproval } from './approvals.ts';
import { clearFailedStatuses, GAVE_UP_CONTEXT } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { isTriggeredBy, type WorkflowAction } from './file/actions.ts';
import { scheduleLaneCheck } from './lane-checks.ts';
import { getLookupTime, updateLaneTip } from './lanes.ts';
import { loadWorkflow, type WorkflowAtCommit } from './load-workflow.ts';
import { recordWorkflowRun } from './record-run.ts';
import type { Repo } from './repos.ts';
import { createWorkflowInitiator, createWorkflowRunSpec } from './run-specs.ts';
import { updateSchedules } from './schedules.ts';
import type { WorkflowsTx } from './tables.ts';
import { toTriggerEvent, type WorkflowTrigger } from './triggers.ts';
import type { StartedAction } from './views.ts';

/*
 * Turns a trigger, such as a push, into CI runs, in two phases. `planDispatch` does everything that waits on the
 * network, so that `applyDispatchPlan` can record the runs in one short transaction. An "action" here is a job in the
 * repository's workflow file, not a Bazel action.
 */

export interface DispatchPlan {
  readonly repo: Repo;
  readonly trigger: WorkflowTrigger;
  readonly workflow: WorkflowAtCommit;
  /** The actions that a caller asked to run, regardless of their triggers. */
  readonly requestedActions?: readonly WorkflowAction[];
  /** For each action, why it cannot run, or '' if it can. */
  readonly refusals: ReadonlyMap<WorkflowAction, string>;
  /** If the trigger is an approval that does not count, the reason. */
  readonly approvalProblem?: string;
  /** For a request from the web UI, when it arrived. A repeat of such a request starts nothing more. */
  readonly clickedAt?: number;
  /** For an event of the repository, when it arrived. */
  readonly receivedAt?: number;
}

/** Loads and validates the workflow. `names` is given only for a manual run or a rerun, and empty means all actions. */
export async function planDispatch(
  deps: WorkflowsDeps,
  repo: Repo,
  originalTrigger: WorkflowTrigger,
  { names, signal }: { names?: readonly string[]; signal: AbortSignal },
): Promise<DispatchPlan> {
  // `pull.types` lists what has happened to the pull request, such as `opened` or `approved`.
  const isReview = !names && originalTrigger.pull?.types.includes('approved');
  const approvalProblem = isReview
    ? await findApprovalProblem(deps, repo, originalTrigger.actor ?? '', signal)
    : undefined;
  const seenAt = await getLookupTime(deps, repo.id);
  const workflow = await loadWorkflow(deps, repo, originalTrigger, { seenAt, signal });
  const trigger = { ...originalTrigger, commit: workflow.commit };
  const refusals = new Map<WorkflowAction, string>();
  for (const action of workflow.actions) refusals.set(action, await findRefusal(deps, repo, action, trigger));
  return {
    repo,
    trigger,
    workflow,
    requestedActions: names && selectActions(workflow, names),
    refusals,
    approvalProblem,
  };
}

/** Records the runs that a plan calls for. `note` describes the result, for the repository's list of events. */
export async function applyDispatchPlan(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  plan: DispatchPlan,
): Promise<{ started: StartedAction[]; note: string }> {
  const { repo, workflow, requestedActions } = plan;
  const startNothing = (note: string): { started: StartedAction[]; note: string } => ({ started: [], note });
  await tx.lockName(`repo ${repo.id}`);
  // The repository may have been removed during the planning.
  if (!(await tx.query.selectFrom('kiln_repos').select('id').where('id', '=', repo.id).executeTakeFirst()))
    throw new KilnError(Code.FAILED_PRECONDITION, 'the repository has been removed');
  let { trigger } = plan;
  const isAtTip = (await updateLaneTip(tx, repo.id, trigger, workflow)) === workflow.commit;
  await scheduleLaneCheck(deps, tx, repo.id, workflow.seenAt);
  if (workflow.isTip && !trigger.pull && trigger.branch === repo.default_branch && !workflow.errors)
    await updateSchedules(deps, tx, repo, workflow);
  // The trigger `look` comes from adding a repository. It only loads the schedules.
  if (trigger.kind === 'look') return startNothing(workflow.errors ?? describeFile(workflow));
  if (plan.approvalProblem) return startNothing(plan.approvalProblem);
  if (!requestedActions && trigger.pull?.types.includes('approved'))
    // A fork's first approval adds the types that started nothing while it was unapproved, so that they match now.
    trigger = { ...trigger, pull: await recordApproval(deps, tx, repo, trigger, trigger.pull) };

  // `event` is the trigger in the terms of the workflow file. It is undefined for a kind that no action can name.
  const event = toTriggerEvent(trigger);
  const { file = '', errors } = workflow;
  // An invalid file becomes one refused action named after the file, so that the commit gets a failed status.
  const actions = errors
    ? [{ name: file, triggers: {}, steps: [], env: {}, platform: {} }]
    : (requestedActions ?? workflow.actions.filter((action) => event && isTriggeredBy(action, event)));
  if (actions.length === 0)
    return startNothing(workflow.actions.length > 0 ? "no action's triggers match" : describeFile(workflow));
  if (trigger.pull?.isFork && !(await checkForkApproval(deps, tx, repo, trigger)))
    return startNothing('the pull request is from a fork, and is waiting for approval');
  const started: StartedAction[] = [];
  for (const action of actions)
    started.push(
      ...(await recordWorkflowRun(deps, tx, { ...plan, isAtTip }, action, errors ?? plan.refusals.get(action) ?? '')),
    );
  // An earlier event may have failed to fetch the commit, or to read its file. That failure is now out of date.
  if (started.length > 0 && !errors)
    await clearFailedStatuses(deps, tx, repo, trigger.commit, listFailureContexts(workflow));
  // `recordWorkflowRun` starts nothing for an event whose commit already has a pull request's run that will do.
  const names = started.map(({ action }) => action).join(', ');
  return { started, note: errors ?? (names ? `started ${names}` : "already covered by the pull request's runs") };
}

/** Returns the contexts under which a commit's status says that its workflow could not be read. */
function listFailureContexts({ file = '', actions }: WorkflowAtCommit): string[] {
  return excluding(
    [GAVE_UP_CONTEXT, file].map((context) => context.toLowerCase()),
    actions.map(({ name }) => name.toLowerCase()),
  );
}

function describeFile({ file, actions }: WorkflowAtCommit): string {
  if (actions.length > 0) return `${file ?? 'the default config'} has ${actions.map(({ name }) => name).join(', ')}`;
  return file ? `${file} has no actions` : 'there is no buildbuddy.yaml or kiln.yaml';
}

function selectActions(workflow: WorkflowAtCommit, names: readonly string[]): readonly WorkflowAction[] {
  const { actions, errors, commit } = workflow;
  if (actions.length === 0)
    throw new KilnError(Code.FAILED_PRECONDITION, errors ?? `at ${commit.slice(0, 12)}, ${describeFile(workflow)}`);
  const known = actions.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw invalidArgument('action_names', `there is no action ${quote(unknown)}; ${suggestName(unknown, known)}`);
  return names.length > 0 ? actions.filter(({ name }) => names.includes(name)) : actions;
}

/** Returns why an action cannot run, or '' if it can. */
async function findRefusal(
  deps: WorkflowsDeps,
  repo: Repo,
  action: WorkflowAction,
  trigger: WorkflowTrigger,
): Promise<string> {
  if (trigger.pull?.isFork && deps.allowsAnonymousWrites(repo.instance))
    return 'this server does not run forks, because callers with no key may write results; start it with --auth';
  try {
    await checkRun(
      deps.runs,
      createWorkflowRunSpec(repo, action, trigger),
      // The initiator is the identity, and the level of trust, that the run would have.
      createWorkflowInitiator(repo, action.name, trigger),
    );
    return '';
  } catch (error) {
    if (hasCode(error, Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION)) return error.message;
    throw error;
  }
}
