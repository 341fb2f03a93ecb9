import type { MessageInitShape } from '@bufbuild/protobuf';
import { createInstanceFilter } from '../../builds/build-queries.ts';
import { withTimeout } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import type { ExecuteWorkflowRequest, ExecuteWorkflowResponseSchema } from '../../protocol/proto/api.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import { checkBranchName, checkObjectId } from '../git/git-names.ts';
import { assertCallerIsNotRun } from '../runs/initiators.ts';
import { checkEnvVariables } from '../runs/specs.ts';
import type { WorkflowsDeps } from './deps.ts';
import { applyDispatchPlan, type DispatchPlan, planDispatch } from './dispatch.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunRow } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';
import type { StartedAction, WorkflowFileView } from './views.ts';

/*
 * Starts CI runs of a workflow file's jobs ("actions") on request. The caller can set environment variables, which can
 * make a step do anything, so the caller must be trusted with the repository's secrets.
 */

interface CallerContext {
  readonly context: RequestContext;
  readonly signal: AbortSignal;
}

/** A branch, a commit, or a commit on a branch. The other field is then empty. */
type Revision = Pick<WorkflowTrigger, 'branch' | 'commit'>;

const PLAN_TIMEOUT_MS = 5 * MINUTE;

/** Implements ExecuteWorkflow of BuildBuddy's API. */
export async function executeWorkflow(
  deps: WorkflowsDeps,
  request: ExecuteWorkflowRequest,
  call: CallerContext,
): Promise<MessageInitShape<typeof ExecuteWorkflowResponseSchema>> {
  const { commitSha: commit, env, disableRetry, actionNames: names } = request;
  const trigger = createManualTrigger(
    request.branch || request.ref.replace(/^refs\/heads\//, ''),
    commit,
    'commit_sha',
  );
  checkEnvVariables(env);
  const repo = await deps.repos.resolve(request.repoUrl, createInstanceFilter(call.context));
  const started = await startActions(deps, repo, { ...trigger, env, disableRetry }, { names }, call);
  return {
    actionStatuses: started.map(({ action, id, refusal }) => ({
      actionName: action,
      invocationId: id,
      status: { code: refusal ? Code.FAILED_PRECONDITION : Code.OK, message: refusal },
    })),
  };
}

/** Returns the actions that could be started by hand at a revision. */
export async function listStartableActions(
  deps: WorkflowsDeps,
  repo: Repo,
  { branch, commit }: Revision,
  call: CallerContext,
): Promise<WorkflowFileView> {
  authorizeStart(call.context, repo);
  const { workflow, refusals } = await planRequest(deps, repo, createManualTrigger(branch, commit), undefined, call);
  const actions = workflow.actions.map((action) => ({ name: action.name, refusal: refusals.get(action) ?? '' }));
  return { commit: workflow.commit, file: workflow.file, errors: workflow.errors, actions };
}

/** Starts the actions in `names`, or all if it is empty, for the web UI. */
export function startWorkflowByHand(
  deps: WorkflowsDeps,
  repo: Repo,
  { branch, commit, names }: Revision & { names: readonly string[] },
  call: CallerContext,
): Promise<StartedAction[]> {
  return startActions(deps, repo, createManualTrigger(branch, commit), { names, clickedAt: deps.clock.now() }, call);
}

/** Runs the same action again at the same commit, and returns the new run's id. A fork's run stays untrusted. */
export async function rerunWorkflowAction(
  deps: WorkflowsDeps,
  { id, repo, cause, action }: WorkflowRunRow,
  call: CallerContext,
): Promise<string> {
  // `cause` is the original run's trigger, as JSON.
  const trigger: WorkflowTrigger = { ...JSON.parse(cause), rerunOf: id };
  const wanted = { names: [action], clickedAt: deps.clock.now() };
  const [started] = await startActions(deps, await deps.repos.getById(repo), trigger, wanted, call);
  if (started) return started.id;
  // Nothing starts if the commit is a fork's and its approval has been deleted for age.
  throw new KilnError(Code.FAILED_PRECONDITION, "the commit's approval has expired; approve the pull request again");
}

export function mayStartWorkflow(context: RequestContext, { instance }: Repo): boolean {
  return (
    context.hasPermission('write-shared', 'Execute', instance) &&
    context.hasPermission('write-shared', 'UpdateActionResult', instance)
  );
}

/** Records a run for each action in `names`, or for all if it is empty, whether or not their triggers match. */
async function startActions(
  deps: WorkflowsDeps,
  repo: Repo,
  trigger: WorkflowTrigger,
  { names, clickedAt }: { names: readonly string[]; clickedAt?: number },
  call: CallerContext,
): Promise<StartedAction[]> {
  authorizeStart(call.context, repo);
  const plan = { ...(await planRequest(deps, repo, trigger, names, call)), clickedAt };
  return (await deps.db.transaction((tx) => applyDispatchPlan(deps, tx, plan))).started;
}

function planRequest(
  deps: WorkflowsDeps,
  repo: Repo,
  trigger: WorkflowTrigger,
  names: readonly string[] | undefined,
  call: CallerContext,
): Promise<DispatchPlan> {
  return withTimeout(deps.clock, PLAN_TIMEOUT_MS, call.signal, (signal) =>
    planDispatch(deps, repo, { ...trigger, actor: call.context.caller }, { names, signal }),
  );
}

function authorizeStart(context: RequestContext, repo: Repo): void {
  // The name is passed as a function, which is called only if the access policy depends on the instance.
  context.authorizeInstance(() => repo.instance);
  assertCallerIsNotRun(context);
  if (!mayStartWorkflow(context, repo))
    throw new KilnError(
      Code.PERMISSION_DENIED,
      'only a caller who may write results may start a workflow; it must be allowed Execute and UpdateActionResult',
    );
}

function createManualTrigger(branch: string, commit: string, commitField = 'commit'): WorkflowTrigger {
  if (!branch && !commit) throw invalidArgument('branch', `a branch or a ${commitField} is required`);
  checkBranchName(branch, 'branch');
  if (commit) checkObjectId(commit, commitField);
  return { kind: 'manual', branch, commit };
}
