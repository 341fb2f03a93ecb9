import type { MessageInitShape } from '@bufbuild/protobuf';
import { sightOf } from '../../builds/catalog.ts';
import { withinTime } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { MINUTE } from '../../lib/units.ts';
import type { ExecuteWorkflowRequest, ExecuteWorkflowResponseSchema } from '../../protocol/proto/api.ts';
import type { Visit } from '../../transport/admission/visit.ts';
import { checkBranch, checkObjectId } from '../git/git-names.ts';
import { checkVariables } from '../runs/specs.ts';
import { refuseRuns } from '../runs/starters.ts';
import { carryOut, plan } from './dispatch.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Started } from './recording.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunRow } from './tables.ts';
import type { Trigger } from './triggers.ts';

/* Runs that somebody asks for. A variable can make a step do anything, so that takes the trust to have its secrets. */

interface Asker {
  readonly visit: Visit;
  readonly signal: AbortSignal;
}

const LONGEST_READ = 5 * MINUTE;

export async function executeWorkflow(
  ground: WorkflowsGround,
  request: ExecuteWorkflowRequest,
  asker: Asker,
): Promise<MessageInitShape<typeof ExecuteWorkflowResponseSchema>> {
  const { commitSha: commit, env, disableRetry } = request;
  const branch = request.branch || request.ref.replace(/^refs\/heads\//, '');
  if (!branch && !commit) throw invalidArgument('branch', 'a branch or a commit_sha is required');
  checkBranch(branch, 'branch');
  if (commit) checkObjectId(commit, 'commit_sha');
  checkVariables(env);
  const repo = await ground.repos.find(request.repoUrl, sightOf(asker.visit));
  const started = await start(
    ground,
    repo,
    { kind: 'manual', branch, commit, env, disableRetry },
    request.actionNames,
    asker,
  );
  return {
    actionStatuses: started.map(({ action, id, refusal }) => ({
      actionName: action,
      invocationId: id,
      status: { code: refusal ? Code.FAILED_PRECONDITION : Code.OK, message: refusal },
    })),
  };
}

/** The same action at the same commit. A fork's run stays a fork's. Resolves to the new run's id. */
export async function runAgain(
  ground: WorkflowsGround,
  { repo, cause, action }: WorkflowRunRow,
  asker: Asker,
): Promise<string> {
  const [started] = await start(ground, await ground.repos.withId(repo), JSON.parse(cause), [action], asker);
  if (started) return started.id;
  throw new KilnError(Code.FAILED_PRECONDITION, 'the approval of its commit is no longer kept; approve it again');
}

export function mayStart(visit: Visit, { instance }: Repo): boolean {
  return visit.may('write', 'Execute', instance) && visit.may('write', 'UpdateActionResult', instance);
}

async function start(
  ground: WorkflowsGround,
  repo: Repo,
  trigger: Trigger,
  names: readonly string[],
  asker: Asker,
): Promise<Started[]> {
  const { visit } = asker;
  visit.admitTo(() => repo.instance);
  refuseRuns(visit);
  if (!mayStart(visit, repo))
    throw new KilnError(Code.PERMISSION_DENIED, 'only a caller who may write results may start a workflow');
  const planned = await withinTime(ground.clock, LONGEST_READ, asker.signal, (signal) =>
    plan(ground, repo, { ...trigger, actor: visit.caller }, { names, signal }),
  );
  return (await ground.db.transaction((tx) => carryOut(ground, tx, planned))).started;
}
