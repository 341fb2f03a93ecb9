import { setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { getRepoPagePath, type Repo } from './repos.ts';
import type { WorkflowsTx } from './tables.ts';
import type { TriggerPullRequest, WorkflowTrigger } from './triggers.ts';

/* CI runs a pull request from a fork only after someone with write access has approved that exact commit. */

const APPROVAL_STATUS_CONTEXT = 'Kiln: approval';

/** Returns why a reviewer's approval does not count, or undefined if it does. */
export async function findApprovalProblem(
  { repos }: WorkflowsDeps,
  repo: Repo,
  reviewer: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  const github = repos.getGitHubClient(repo);
  if (!github)
    return (
      "cannot check the reviewer's access; add the repository again with a token or a GitHub App, " +
      'and with --github-api for GitHub Enterprise'
    );
  return (await github.mayWrite(reviewer, signal)) ? undefined : `${reviewer} has no write access to the repository`;
}

/**
 * Records the approval of a fork's commit, and returns the pull request with the event types to match the workflow
 * file's triggers against. The first approval of a commit adds the types that started nothing while the commit was
 * unapproved, such as `opened`. The caller must have checked that the reviewer has write access.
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
  if (!count) return pull;
  const reviewer = { actor: `github:${approver}`, role: '', address: '', via: 'github' } as const;
  const subject = { target: `${repo.name}#${pull.number}`, detail: `commit ${commit_id}` };
  tx.afterCommit(() => void deps.auditLog.record(reviewer, { action: 'fork.approve', ...subject }));
  return { ...pull, types: [...(pull.typesSoFar ?? []), 'approved'] };
}

/** Returns whether a fork's commit has been approved, and sets its approval status on GitHub to match. */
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
  // Anyone can open a pull request with a commit that has already run. That must not turn the commit's status pending.
  if (!approval && (await runs.where('commit_id', '=', commit).limit(1).executeTakeFirst())) return false;
  // A status never replaces one of a higher rank, so "pending" cannot overwrite an approval.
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
    // The status links to this page of the web UI.
    path: getRepoPagePath(repo),
  });
  return approval !== undefined;
}
