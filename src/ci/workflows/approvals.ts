import type { WorkflowsGround } from './ground.ts';
import { type Repo, repoPath } from './repos.ts';
import { setStatus } from './statuses.ts';
import type { Tx } from './tables.ts';
import type { Pull, Trigger } from './triggers.ts';

/* The code of a fork runs only once someone who may write to the repository has approved that very commit. */

const CONTEXT = 'Kiln: approval';

/** Why a reviewer's approval does not count, if it does not. */
export async function objectionTo(
  { repos }: WorkflowsGround,
  repo: Repo,
  reviewer: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  const github = repos.gitHubOf(repo);
  if (!github) return 'an approval can be checked only with a token or an App';
  return (await github.mayWrite(reviewer, signal)) ? undefined : `${reviewer} may not write to the repository`;
}

/**
 * The pull request as its actions are to see it. The first approval of a fork's commit stands for all that was held back.
 * Call it only for a review whose author may write.
 */
export async function approve(
  ground: WorkflowsGround,
  tx: Tx,
  repo: Repo,
  trigger: Trigger,
  pull: Pull,
): Promise<Pull> {
  if (!pull.isFork) return pull;
  const { commit: commit_id, actor: approver = '' } = trigger;
  const { numInsertedOrUpdatedRows: count } = await tx.query
    .insertInto('kiln_approvals')
    .values({ repo: repo.id, pull: pull.number, commit_id, approver, created_at: ground.clock.now() })
    .onConflict((conflict) => conflict.doNothing())
    .executeTakeFirst();
  return count ? { ...pull, types: [...(pull.typesSoFar ?? []), 'approved'] } : pull;
}

/** Whether a fork's commit may run. Its status says so too. */
export async function isApproved(
  ground: WorkflowsGround,
  tx: Tx,
  repo: Repo,
  { commit, pull }: Trigger,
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
  const verdict = approval
    ? ({ rank: 1, state: 'success', description: `Approved by ${approval.approver}` } as const)
    : ({
        rank: 0,
        state: 'pending',
        description: 'This comes from a fork. It runs once someone with write access approves this commit.',
      } as const);
  await setStatus(ground, tx, repo, { ...verdict, commit_id: commit, context: CONTEXT, path: repoPath(repo) });
  return approval !== undefined;
}
