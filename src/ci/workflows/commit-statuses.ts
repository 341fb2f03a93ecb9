import { hash } from 'node:crypto';
import { toStorableText } from '../../builds/tables.ts';
import { Code, errorMessage, hasCode } from '../../lib/errors.ts';
import { type BackgroundTask, createTaskRow, notifyTaskDue } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { Repo } from './repos.ts';
import { NEVER_DUE, type StatusRow, type WorkflowsTx } from './tables.ts';

/* A row holds what a status should be, not each change. So GitHub gets the latest, and never an older one after it. */

export type CommitStatus = Pick<StatusRow, 'commit_id' | 'context' | 'rank' | 'state' | 'description' | 'path'>;

/** Has no effect once a run of a greater rank speaks for the same commit and context, but for the one that it `replaces`. */
export async function setCommitStatus(
  { clock }: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  status: CommitStatus,
  replacesRank = status.rank,
): Promise<void> {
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
    .values({ ...createTaskRow(id, repo.id, 0), ...changes, revision: 0 })
    .onConflict((conflict) =>
      conflict
        .column('id')
        .doUpdateSet((set) => ({ ...changes, revision: set('kiln_statuses.revision', '+', 1) }))
        .where('kiln_statuses.rank', '<=', replacesRank),
    )
    .execute();
  notifyTaskDue(tx, 'kiln_statuses');
}

/** Every failure is tried again, since a token can be mended, but for a status that GitHub finds fault with. */
export function createPostStatusTask({ db, repos, siteUrl, log }: WorkflowsDeps): BackgroundTask<'kiln_statuses'> {
  return {
    table: 'kiln_statuses',
    description: 'post a commit status',
    async perform(status, signal) {
      const [repo] = await repos.findBy('id', status.repo);
      try {
        if (repo) await repos.getGitHubClient(repo)?.postStatus(status, siteUrl() && siteUrl() + status.path, signal);
      } catch (error) {
        if (!hasCode(error, Code.INVALID_ARGUMENT)) throw error;
        log.warn({ repo: repo?.name, commit: status.commit_id }, `dropped a commit status: ${errorMessage(error)}`);
      }
      await db.transaction(({ query }) =>
        query
          .updateTable('kiln_statuses')
          .set({ due_at: NEVER_DUE })
          .where('id', '=', status.id)
          .where('revision', '=', status.revision)
          .execute(),
      );
    },
  };
}

export function getRunPagePath(id: string): string {
  return `/invocation/${id}`;
}
