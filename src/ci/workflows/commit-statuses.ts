import { hash } from 'node:crypto';
import { toStorableText } from '../../builds/tables.ts';
import { createTaskRow, notifyTaskDue } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { Repo } from './repos.ts';
import type { StatusRow, WorkflowsTx } from './tables.ts';

/*
 * Stores the commit statuses that post-status.ts sends to GitHub. A row holds a status's desired state, not a queue of
 * changes, so GitHub gets the latest state and never an older one after it.
 */

/** `path` is the page on this server that the status links to. `setCommitStatus` explains `context` and `rank`. */
export type CommitStatus = Pick<StatusRow, 'commit_id' | 'context' | 'rank' | 'state' | 'description' | 'path'>;

/**
 * Sets the status to post for a commit and context (GitHub's name for one check), unless the stored status has a rank
 * above `replacesRank`. A newer CI run has a higher rank, so by default an older run cannot overwrite its status.
 */
export async function setCommitStatus(
  { clock }: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  status: CommitStatus,
  replacesRank = status.rank,
): Promise<void> {
  // `repo.statuses` is empty if the repository has no GitHub credential to post with.
  if (!repo.statuses) return;
  const id = hash('sha256', `${repo.id} ${status.commit_id} ${status.context.toLowerCase()}`);
  const changes = {
    ...status,
    description: toStorableText(status.description),
    changed_at: clock.now(),
    due_at: clock.now(),
  };
  await tx.query
    .insertInto('kiln_statuses')
    // The row is also a background task, which posts the status once the time `due_at` has come.
    .values({
      ...createTaskRow(id, repo.id, changes.due_at),
      ...changes,
      revision: 0,
      part: 1,
      posts: 0,
      posted_state: '',
    })
    .onConflict((conflict) =>
      conflict
        .column('id')
        .doUpdateSet((set) => ({ ...changes, revision: set('kiln_statuses.revision', '+', 1) }))
        .where('kiln_statuses.rank', '<=', replacesRank),
    )
    .execute();
  notifyTaskDue(tx, 'kiln_statuses');
}

export function getRunPagePath(id: string): string {
  return `/invocation/${id}`;
}
