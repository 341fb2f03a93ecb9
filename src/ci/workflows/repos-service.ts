import type { MessageInitShape } from '@bufbuild/protobuf';
import { withinTime } from '../../lib/clock.ts';
import { MINUTE } from '../../lib/units.ts';
import { type RepoSchema, Repos, type SecretSchema } from '../../protocol/proto/repos.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import { WEBHOOK_PATH } from './github/webhooks.ts';
import type { WorkflowsGround } from './ground.ts';
import { addRepo, removeRepo } from './registering.ts';
import { type Repo, repoPath } from './repos.ts';
import { listSecrets, removeSecret, type SecretNote, setSecret } from './secrets.ts';

export function reposService(ground: WorkflowsGround): Service {
  const { repos, siteUrl } = ground;
  return defineService(Repos, {
    async addRepo(request, call) {
      const repo = await withinTime(ground.clock, MINUTE, call.signal, (signal) => addRepo(ground, request, signal));
      const webhook = {
        webhookUrl: siteUrl() && siteUrl() + WEBHOOK_PATH,
        webhookSecret: repos.credentialsOf(repo).webhookSecret,
      };
      const pageUrl = siteUrl() && siteUrl() + repoPath(repo);
      return { repo: messageOf(repo), pageUrl, isOnGithub: Boolean(repo.github), ...(repo.pollMs === 0 && webhook) };
    },

    listRepos: async () => ({ repos: (await repos.all()).map(messageOf) }),

    async removeRepo(request) {
      const repo = await repos.find(request.repo);
      await removeRepo(ground, repo);
      return messageOf(repo);
    },

    async setSecret({ name, value, ...request }) {
      const repo = await repos.find(request.repo);
      return secretOf(repo, await setSecret(ground, repo, name, value));
    },

    async listSecrets(request) {
      const repo = await repos.find(request.repo);
      return { secrets: (await listSecrets(ground, repo)).map((note) => secretOf(repo, note)) };
    },

    async removeSecret(request) {
      const repo = await repos.find(request.repo);
      return secretOf(repo, await removeSecret(ground, repo, request.name));
    },
  });
}

function messageOf({
  name,
  url,
  instance,
  default_branch,
  pollMs,
  statuses,
}: Repo): MessageInitShape<typeof RepoSchema> {
  return { name, url, instanceName: instance, defaultBranch: default_branch, pollMs, statuses };
}

function secretOf(repo: Repo, { name, set_at }: SecretNote): MessageInitShape<typeof SecretSchema> {
  return { repo: repo.name, name, setAt: set_at };
}
