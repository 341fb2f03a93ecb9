import { Code, hasCode, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { suggestName } from '../../lib/yaml/problems.ts';
import { checkRun } from '../runs/start-run.ts';
import { checkForkApproval, findApprovalProblem, recordApproval } from './approvals.ts';
import type { WorkflowsDeps } from './deps.ts';
import { isTriggeredBy, type WorkflowAction } from './file/actions.ts';
import { loadWorkflow, type WorkflowAtCommit } from './load-workflow.ts';
import { recordWorkflowRun, type StartedAction } from './record-run.ts';
import type { Repo } from './repos.ts';
import { createWorkflowInitiator, createWorkflowRunSpec } from './run-specs.ts';
import { updateSchedules } from './schedules.ts';
import type { WorkflowsTx } from './tables.ts';
import { toTriggerEvent, type WorkflowTrigger } from './triggers.ts';

/* From a trigger to runs, in two parts: `plan` does all that waits on the network, and `carryOut` is one transaction. */

export interface DispatchPlan {
  readonly repo: Repo;
  readonly trigger: WorkflowTrigger;
  readonly workflow: WorkflowAtCommit;
  /** The actions that were asked for by name, whatever their triggers. */
  readonly requestedActions?: readonly WorkflowAction[];
  /** Why an action could not run. */
  readonly refusals: ReadonlyMap<WorkflowAction, string>;
  /** For an approval: why it does not count, if it does not. */
  readonly approvalProblem?: string;
}

/** With `names`, somebody waits for the answer. An empty list is every action. */
export async function planDispatch(
  deps: WorkflowsDeps,
  repo: Repo,
  originalTrigger: WorkflowTrigger,
  { names, signal }: { names?: readonly string[]; signal: AbortSignal },
): Promise<DispatchPlan> {
  const isReview = !names && originalTrigger.pull?.types.includes('approved');
  const approvalProblem = isReview
    ? await findApprovalProblem(deps, repo, originalTrigger.actor ?? '', signal)
    : undefined;
  const loaded = await loadWorkflow(deps, repo, originalTrigger, signal);
  // A fork's branch is not here to ask, and what is run again may be old.
  const workflow = { ...loaded, isTip: loaded.isTip && !(names && originalTrigger.pull?.isFork) };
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

export async function applyDispatchPlan(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  plan: DispatchPlan,
): Promise<{ started: StartedAction[]; note: string }> {
  const { repo, workflow, requestedActions } = plan;
  const startNothing = (note: string): { started: StartedAction[]; note: string } => ({ started: [], note });
  await tx.lockName(`repo ${repo.id}`);
  let { trigger } = plan;
  if (workflow.isTip && !trigger.pull && trigger.branch === repo.default_branch && !workflow.errors)
    await updateSchedules(deps, tx, repo, workflow);
  if (trigger.kind === 'look') return startNothing(workflow.errors ?? describeFile(workflow));
  if (plan.approvalProblem) return startNothing(plan.approvalProblem);
  if (!requestedActions && trigger.pull?.types.includes('approved'))
    trigger = { ...trigger, pull: await recordApproval(deps, tx, repo, trigger, trigger.pull) };

  const [event, { file = '', errors }] = [toTriggerEvent(trigger), workflow];
  const actions = errors
    ? [{ name: file, triggers: {}, steps: [], env: {}, platform: {} }]
    : (requestedActions ?? workflow.actions.filter((action) => event && isTriggeredBy(action, event)));
  if (actions.length === 0)
    return startNothing(workflow.actions.length > 0 ? 'no action has such a trigger' : describeFile(workflow));
  if (trigger.pull?.isFork && !(await checkForkApproval(deps, tx, repo, trigger)))
    return startNothing('it comes from a fork, and waits for an approval');
  const started: StartedAction[] = [];
  for (const action of actions)
    started.push(...(await recordWorkflowRun(deps, tx, plan, action, errors ?? plan.refusals.get(action) ?? '')));
  const names = started.map(({ action }) => action).join(', ');
  return { started, note: errors ?? (names ? `started ${names}` : "its pull request's runs cover it") };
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

async function findRefusal(
  deps: WorkflowsDeps,
  repo: Repo,
  action: WorkflowAction,
  trigger: WorkflowTrigger,
): Promise<string> {
  if (trigger.pull?.isFork && deps.allowsAnonymousWrites(repo.instance))
    return 'this server runs no forks, since it lets a caller with no key write results; start it with --auth';
  try {
    await checkRun(
      deps.runs,
      createWorkflowRunSpec(repo, action, trigger),
      createWorkflowInitiator(repo, action.name, trigger),
    );
    return '';
  } catch (error) {
    if (hasCode(error, Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION)) return error.message;
    throw error;
  }
}
