import { hash } from 'node:crypto';
import { storable } from '../../builds/tables.ts';
import { Code, hasCode, messageOf } from '../../lib/errors.ts';
import { announce, type Chore, newChore } from './chores.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Repo } from './repos.ts';
import { NEVER, type StatusRow, type Tx } from './tables.ts';

/* A row holds what a status should be, not each change. So GitHub gets the latest, and never an older one after it. */

export type Status = Pick<StatusRow, 'commit_id' | 'context' | 'rank' | 'state' | 'description' | 'path'>;

/** Has no effect once a run of a greater rank speaks for the same commit and context, but for the one that it `replaces`. */
export async function setStatus(
  { clock }: WorkflowsGround,
  tx: Tx,
  repo: Repo,
  status: Status,
  replaces = status.rank,
): Promise<void> {
  if (!repo.statuses) return;
  const id = hash('sha256', `${repo.id} ${status.commit_id} ${status.context.toLowerCase()}`);
  const changes = {
    ...status,
    description: storable(status.description),
    changed_at: clock.now(),
    due_at: clock.now(),
  };
  await tx.query
    .insertInto('kiln_statuses')
    .values({ ...newChore(id, repo.id, 0), ...changes, revision: 0 })
    .onConflict((conflict) =>
      conflict
        .column('id')
        .doUpdateSet((set) => ({ ...changes, revision: set('kiln_statuses.revision', '+', 1) }))
        .where('kiln_statuses.rank', '<=', replaces),
    )
    .execute();
  announce(tx, 'kiln_statuses');
}

/** Every failure is tried again, since a token can be mended, but for a status that GitHub finds fault with. */
export function deliverStatuses({ db, repos, siteUrl, log }: WorkflowsGround): Chore<'kiln_statuses'> {
  return {
    table: 'kiln_statuses',
    what: 'post a commit status',
    async perform(status, signal) {
      const [repo] = await repos.where('id', status.repo);
      try {
        if (repo) await repos.gitHubOf(repo)?.postStatus(status, siteUrl() && siteUrl() + status.path, signal);
      } catch (error) {
        if (!hasCode(error, Code.INVALID_ARGUMENT)) throw error;
        log.warn({ repo: repo?.name, commit: status.commit_id }, `dropped a commit status: ${messageOf(error)}`);
      }
      await db.transaction(({ query }) =>
        query
          .updateTable('kiln_statuses')
          .set({ due_at: NEVER })
          .where('id', '=', status.id)
          .where('revision', '=', status.revision)
          .execute(),
      );
    },
  };
}

export function runPath(id: string): string {
  return `/invocation/${id}`;
}
