import type { Provisions } from '../runs/ground.ts';
import type { WorkflowsGround } from './ground.ts';
import { starterFor } from './run-specs.ts';
import { readSecrets } from './secrets.ts';
import type { WorkflowRunRow } from './tables.ts';

/** Secrets reach a runner only in the answer to its `BeginRun`. A run that is no workflow's gets none. */
export function provisionsOf(ground: Pick<WorkflowsGround, 'db' | 'repos'>): Provisions {
  const { db, repos } = ground;
  const find = (id: string): Promise<Pick<WorkflowRunRow, 'repo' | 'action' | 'cause' | 'issued'> | undefined> =>
    db.query
      .selectFrom('kiln_workflow_runs')
      .select(['repo', 'action', 'cause', 'issued'])
      .where('id', '=', id)
      .executeTakeFirst();

  return {
    async issue({ build: id }) {
      const row = await find(id);
      if (!row) return {};
      const repo = await repos.withId(row.repo);
      const gitLogin = await repos.loginOf(repo, { isFresh: true });
      const { owner, role } = starterFor(repo, row.action, JSON.parse(row.cause));
      const forRunner = { owner, gitLogin, snapshotKey: repos.keyring.key(`snapshots ${owner}`) };
      if (role !== 'write') return forRunner;

      const secrets = { ...(gitLogin && { REPO_TOKEN: gitLogin.password }), ...(await readSecrets(ground, repo)) };
      const issued = await repos.keyring.seal(`issued ${id}`, JSON.stringify(Object.values(secrets)));
      await db.transaction(({ query }) =>
        query.updateTable('kiln_workflow_runs').set({ issued }).where('id', '=', id).execute(),
      );
      return { ...forRunner, secrets };
    },

    async secretsOf({ build: id }) {
      const { issued } = (await find(id)) ?? {};
      return issued?.length ? JSON.parse(repos.keyring.open(`issued ${id}`, issued)) : [];
    },
  };
}
