import type { SecretsProvider } from '../runs/deps.ts';
import type { WorkflowsDeps } from './deps.ts';
import { createWorkflowInitiator } from './run-specs.ts';
import { decryptRepoSecrets } from './secrets.ts';
import type { WorkflowRunRow } from './tables.ts';

/**
 * Creates the provider of secrets for CI runs. They reach a runner only in the response to `BeginRun`. A run that is
 * not part of a workflow gets nothing. A run of a fork's pull request gets only what the runner itself needs, which
 * stays out of the workspace where the steps execute.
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
      // With `isFresh`, a GitHub App's token is newly issued, so that it lasts a full hour.
      const gitLogin = await repos.getGitLogin(repo, { isFresh: true });
      // The initiator says whom the run acts as, given its `action` (the job in the workflow file) and its `cause` (the
      // trigger). The run's `role` is `write` unless it is for a fork. `owner` names the group of runs that share
      // snapshots, and so share the key that encrypts them.
      const { owner, role } = createWorkflowInitiator(repo, row.action, JSON.parse(row.cause));
      const forRunner = { owner, gitLogin, snapshotKey: repos.keyring.deriveKey(`snapshots ${owner}`) };
      if (role !== 'write') return forRunner;

      const secrets = { ...(gitLogin && { REPO_TOKEN: gitLogin.password }), ...(await decryptRepoSecrets(deps, repo)) };
      // Store the values, so that the server can mask them in what the run publishes, even if a secret changes later.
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
