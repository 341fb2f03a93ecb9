import type { WorkflowsGround } from './ground.ts';
import { type Repo, repoPath } from './repos.ts';
import { setStatus } from './statuses.ts';
import type { Tx } from './tables.ts';
import type { Pull, Trigger } from './triggers.ts';

/* The code of a fork runs only once someone who may write to the repository has approved that very commit. */

const CONTEXT = 'Kiln: approval';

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
