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
import { applyDispatchPlan, planDispatch } from './dispatch.ts';
import type { StartedAction } from './record-run.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunRow } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';

/*
 * Starts CI runs of a workflow file's jobs ("actions") on request. The caller can set environment variables, which can
 * make a step do anything, so the caller must be trusted with the repository's secrets.
 */

interface CallerContext {
  readonly context: RequestContext;
  readonly signal: AbortSignal;
}

const PLAN_TIMEOUT_MS = 5 * MINUTE;

/** Implements ExecuteWorkflow of BuildBuddy's API. */
export async function executeWorkflow(
  deps: WorkflowsDeps,
  request: ExecuteWorkflowRequest,
  call: CallerContext,
): Promise<MessageInitShape<typeof ExecuteWorkflowResponseSchema>> {
  const { commitSha: commit, env, disableRetry } = request;
  const branch = request.branch || request.ref.replace(/^refs\/heads\//, '');
  if (!branch && !commit) throw invalidArgument('branch', 'a branch or a commit_sha is required');
  checkBranchName(branch, 'branch');
  if (commit) checkObjectId(commit, 'commit_sha');
  checkEnvVariables(env);
  const repo = await deps.repos.resolve(request.repoUrl, createInstanceFilter(call.context));
  const started = await startActions(
    deps,
    repo,
    { kind: 'manual', branch, commit, env, disableRetry },
    request.actionNames,
    call,
  );
  return {
    actionStatuses: started.map(({ action, id, refusal }) => ({
      actionName: action,
      invocationId: id,
      status: { code: refusal ? Code.FAILED_PRECONDITION : Code.OK, message: refusal },
    })),
  };
}

/** Runs the same action again at the same commit, and returns the new run's id. A fork's run stays untrusted. */
export async function rerunWorkflowAction(
  deps: WorkflowsDeps,
  { repo, cause, action }: WorkflowRunRow,
  call: CallerContext,
): Promise<string> {
  // `cause` is the original run's trigger, as JSON.
  const [started] = await startActions(deps, await deps.repos.getById(repo), JSON.parse(cause), [action], call);
  if (started) return started.id;
  // Nothing starts if the commit is a fork's and its approval has been deleted for age.
  throw new KilnError(Code.FAILED_PRECONDITION, "the commit's approval has expired; approve the pull request again");
}

export function mayStartWorkflow(context: RequestContext, { instance }: Repo): boolean {
  return (
    context.hasPermission('write', 'Execute', instance) &&
    context.hasPermission('write', 'UpdateActionResult', instance)
  );
}

/** Records a run for each action in `names`, or for all if it is empty, whether or not their triggers match. */
async function startActions(
  deps: WorkflowsDeps,
  repo: Repo,
  trigger: WorkflowTrigger,
  names: readonly string[],
  call: CallerContext,
): Promise<StartedAction[]> {
  const { context } = call;
  // The name is passed as a function, which is called only if the access policy depends on the instance.
  context.authorizeInstance(() => repo.instance);
  assertCallerIsNotRun(context);
  if (!mayStartWorkflow(context, repo))
    throw new KilnError(
      Code.PERMISSION_DENIED,
      'only a caller who may write results may start a workflow; it must be allowed Execute and UpdateActionResult',
    );
  const dispatchPlan = await withTimeout(deps.clock, PLAN_TIMEOUT_MS, call.signal, (signal) =>
    planDispatch(deps, repo, { ...trigger, actor: context.caller }, { names, signal }),
  );
  return (await deps.db.transaction((tx) => applyDispatchPlan(deps, tx, dispatchPlan))).started;
}
