import type { MessageInitShape } from '@bufbuild/protobuf';
import { withTimeout } from '../../lib/clock.ts';
import { MINUTE } from '../../lib/units.ts';
import { type RepoSchema, Repos, type SecretSchema } from '../../protocol/proto/repos.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { WorkflowsDeps } from './deps.ts';
import { WEBHOOK_PATH } from './github/webhooks.ts';
import { registerRepo } from './registration.ts';
import { unregisterRepo } from './removal.ts';
import { getRepoPagePath, type Repo } from './repos.ts';
import { listRepoSecrets, removeRepoSecret, type SecretMetadata, setRepoSecret } from './secrets.ts';

/** Creates the service that `kiln repo` and `kiln secret` call to manage the repositories that Kiln runs CI for. */
export function createReposService(deps: WorkflowsDeps): RpcService {
  const { repos, siteUrl } = deps;
  return defineService(Repos, {
    async addRepo(request, call) {
      const repo = await withTimeout(deps.clock, MINUTE, call.signal, (signal) => registerRepo(deps, request, signal));
      // `siteUrl()` is empty if the server has no HTTP port. The URLs are then empty too.
      const webhook = {
        webhookUrl: siteUrl() && siteUrl() + WEBHOOK_PATH,
        webhookSecret: repos.decryptCredentials(repo).webhookSecret,
      };
      const pageUrl = siteUrl() && siteUrl() + getRepoPagePath(repo);
      return {
        repo: toRepoMessage(repo),
        pageUrl,
        isOnGithub: Boolean(repo.github),
        // `pollMs` is 0 for a repository that sends webhooks. A polled one needs no webhook.
        ...(repo.pollMs === 0 && webhook),
      };
    },

    listRepos: async () => ({ repos: (await repos.listAll()).map(toRepoMessage) }),

    async removeRepo(request) {
      const repo = await repos.resolve(request.repo);
      await unregisterRepo(deps, repo);
      return toRepoMessage(repo);
    },

    async setSecret({ name, value, ...request }) {
      const repo = await repos.resolve(request.repo);
      return toSecretMessage(repo, await setRepoSecret(deps, repo, name, value));
    },

    async listSecrets(request) {
      const repo = await repos.resolve(request.repo);
      return { secrets: (await listRepoSecrets(deps, repo)).map((secret) => toSecretMessage(repo, secret)) };
    },

    async removeSecret(request) {
      const repo = await repos.resolve(request.repo);
      return toSecretMessage(repo, await removeRepoSecret(deps, repo, request.name));
    },
  });
}

function toRepoMessage({
  name,
  url,
  instance,
  default_branch,
  pollMs,
  statuses,
}: Repo): MessageInitShape<typeof RepoSchema> {
  // `statuses` is the kind of credential that posts commit statuses (`token` or `app`), or empty if none are posted.
  return { name, url, instanceName: instance, defaultBranch: default_branch, pollMs, statuses };
}

function toSecretMessage(repo: Repo, { name, set_at }: SecretMetadata): MessageInitShape<typeof SecretSchema> {
  return { repo: repo.name, name, setAt: set_at };
}
