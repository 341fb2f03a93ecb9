import { setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { getRepoPagePath, type Repo } from './repos.ts';
import type { WorkflowsTx } from './tables.ts';
import type { TriggerPullRequest, WorkflowTrigger } from './triggers.ts';

/* The code of a fork runs only once someone who may write to the repository has approved that very commit. */

const APPROVAL_STATUS_CONTEXT = 'Kiln: approval';

/** Why a reviewer's approval does not count, if it does not. */
export async function findApprovalProblem(
  { repos }: WorkflowsDeps,
  repo: Repo,
  reviewer: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  const github = repos.getGitHubClient(repo);
  if (!github) return 'an approval can be checked only with a token or an App';
  return (await github.mayWrite(reviewer, signal)) ? undefined : `${reviewer} may not write to the repository`;
}

/**
 * The pull request as its actions are to see it. The first approval of a fork's commit stands for all that was held back.
 * Call it only for a review whose author may write.
 */
export async function recordApproval(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  trigger: WorkflowTrigger,
  pull: TriggerPullRequest,
): Promise<TriggerPullRequest> {
  if (!pull.isFork) return pull;
  const { commit: commit_id, actor: approver = '' } = trigger;
  const { numInsertedOrUpdatedRows: count } = await tx.query
    .insertInto('kiln_approvals')
    .values({ repo: repo.id, pull: pull.number, commit_id, approver, created_at: deps.clock.now() })
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  return count ? { ...pull, types: [...(pull.typesSoFar ?? []), 'approved'] } : pull;
}

/** Whether a fork's commit may run. Its status says so too. */
export async function checkForkApproval(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  { commit, pull }: WorkflowTrigger,
): Promise<boolean> {
  const approval = await tx.query
    .selectFrom('kiln_approvals')
    .select('approver')
    .where('repo', '=', repo.id)
    .where('pull', '=', pull?.number ?? 0)
    .where('commit_id', '=', commit)
    .executeTakeFirst();
  const runs = tx.query.selectFrom('kiln_workflow_runs').select('id').where('repo', '=', repo.id);
  // Anyone can propose a commit that has passed, and must not make it pending.
  if (!approval && (await runs.where('commit_id', '=', commit).limit(1).executeTakeFirst())) return false;
  const status = approval
    ? ({ rank: 1, state: 'success', description: `Approved by ${approval.approver}` } as const)
    : ({
        rank: 0,
        state: 'pending',
        description: 'This comes from a fork. It runs once someone with write access approves this commit.',
      } as const);
  await setCommitStatus(deps, tx, repo, {
    ...status,
    commit_id: commit,
    context: APPROVAL_STATUS_CONTEXT,
    path: getRepoPagePath(repo),
  });
  return approval !== undefined;
}
