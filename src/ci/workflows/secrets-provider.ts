import type { SecretsProvider } from '../runs/deps.ts';
import type { WorkflowsDeps } from './deps.ts';
import { createWorkflowInitiator } from './run-specs.ts';
import { decryptRepoSecrets } from './secrets.ts';
import type { WorkflowRunRow } from './tables.ts';

/**
 * Creates the provider of workflow runs' secrets, which reach a runner only in the response to `BeginRun`. A run that
 * is not part of a workflow gets nothing. A fork's run gets only what the runner itself needs, which stays out of the
 * workspace.
 */
export function createSecretsProvider(deps: Pick<WorkflowsDeps, 'db' | 'repos'>): SecretsProvider {
  const { db, repos } = deps;
  const findWorkflowRun = (
    id: string,
  ): Promise<Pick<WorkflowRunRow, 'repo' | 'action' | 'cause' | 'issued'> | undefined> =>
    db.query
      .selectFrom('kiln_workflow_runs')
      .select(['repo', 'action', 'cause', 'issued'])
      .where('id', '=', id)
      .executeTakeFirst();

  return {
    async issue({ build: id }) {
      const row = await findWorkflowRun(id);
      if (!row) return {};
      const repo = await repos.getById(row.repo);
      const gitLogin = await repos.getGitLogin(repo, { isFresh: true });
      const { owner, role } = createWorkflowInitiator(repo, row.action, JSON.parse(row.cause));
      const forRunner = { owner, gitLogin, snapshotKey: repos.keyring.deriveKey(`snapshots ${owner}`) };
      if (role !== 'write') return forRunner;

      const secrets = { ...(gitLogin && { REPO_TOKEN: gitLogin.password }), ...(await decryptRepoSecrets(deps, repo)) };
      const issued = await repos.keyring.encrypt(`issued ${id}`, JSON.stringify(Object.values(secrets)));
      await db.transaction(({ query }) =>
        query.updateTable('kiln_workflow_runs').set({ issued }).where('id', '=', id).execute(),
      );
      return { ...forRunner, secrets };
    },

    async getIssuedValues({ build: id }) {
      const { issued } = (await findWorkflowRun(id)) ?? {};
      return issued?.length ? JSON.parse(repos.keyring.decrypt(`issued ${id}`, issued)) : [];
    },
  };
}
