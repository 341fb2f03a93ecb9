import { readTextFile } from '../../../lib/fs/text-file.ts';
import type { NameValue } from '../../../lib/name-value.ts';
import { isLoopback, stripIpv6Brackets } from '../../../lib/net/hosts.ts';
import { formatExactDuration, MINUTE } from '../../../lib/units.ts';
import { type AddedRepo, AddedRepoSchema, type Repo, RepoSchema, Repos } from '../../../protocol/proto/repos.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';

interface AddFlags extends ClientFlags {
  tokenFile?: string;
  gitUser?: string;
  /** The id of a GitHub App. `appKey` is the path of its private key. */
  appId?: string;
  appKey?: string;
  githubApi?: string;
  webhookSecretFile?: string;
  /** The polling interval, in milliseconds. Without it, the repository's events come from webhooks. */
  poll?: number;
  /** Whether to run `bazel test //...` if the repository has no workflow file. */
  defaultConfig?: boolean;
  /** Pairs of an image name in the workflow file, such as `ubuntu-22.04`, and the image that it stands for. */
  image?: NameValue[];
  useSystemGitCredentials?: boolean;
}

export async function requestAddRepo(url: string, flags: AddFlags): Promise<void> {
  const { instanceName, gitUser, appId, githubApi, useSystemGitCredentials } = flags;
  const read = (path: string | undefined): string | undefined => path && readTextFile(path).trim();
  const request = {
    url,
    instanceName,
    gitUser,
    appId,
    githubApi,
    useSystemGitCredentials,
    // A GitHub App gets its own tokens, so a token that happens to be in the environment is not sent with one.
    token: read(flags.tokenFile) ?? (appId ? '' : process.env.KILN_REPO_TOKEN?.trim()),
    appKey: read(flags.appKey),
    webhookSecret: read(flags.webhookSecretFile),
    pollMs: flags.poll,
    useDefaultConfig: flags.defaultConfig,
    images: Object.fromEntries(flags.image ?? []),
  };
  // The timeout is longer than the server's own 1-minute deadline, so that the user sees the server's error.
  const added = await withRemote(flags, (remote) => remote.call(Repos.method.addRepo, request), {
    timeoutMs: 2 * MINUTE,
  });
  printResult(flags, toProtoJson(AddedRepoSchema, added), describeAdded(added));
}

export async function printRepos(flags: ClientFlags): Promise<void> {
  const { repos } = await withRemote(flags, (remote) => remote.call(Repos.method.listRepos, {}));
  // `statuses` says how the server posts commit statuses to GitHub, such as 'app'. It is empty if it posts none.
  const rows = repos.map((repo) => [repo.name, repo.defaultBranch, describeEventSource(repo), repo.statuses || 'none']);
  const json = repos.map((repo) => toProtoJson(RepoSchema, repo));
  printResult(flags, json, formatTable([['NAME', 'DEFAULT BRANCH', 'EVENTS', 'STATUSES'], ...rows]));
}

export async function requestRemoveRepo(name: string, flags: ClientFlags): Promise<void> {
  // Removing is not idempotent, so the call is not retried.
  const repo = await withRemote(flags, (remote) => remote.call(Repos.method.removeRepo, { repo: name }), {
    retries: 0,
  });
  const sentences = [`Removed ${repo.name}.`];
  if (repo.statuses) sentences.push('Its pending commit statuses stay pending.');
  if (!repo.pollMs) sentences.push('Delete its webhook on GitHub too.');
  printResult(flags, toProtoJson(RepoSchema, repo), sentences.join(' '));
}

function describeEventSource({ pollMs }: Repo): string {
  return pollMs ? `polled every ${formatExactDuration(pollMs)}` : 'webhooks';
}

/** Describes a repository that was just added, and lists the setup steps that the user still has to take. */
function describeAdded(added: AddedRepo): string {
  const { pageUrl, isOnGithub } = added;
  const repo = added.repo as Repo;
  const steps = [
    ...(repo.pollMs ? [] : [describeWebhookStep(added, repo)]),
    isOnGithub
      ? describePermissionsStep(repo)
      : 'If the repository is on GitHub Enterprise, add it again with --github-api to get pull requests and statuses.',
    `Commit a buildbuddy.yaml or a kiln.yaml, and push. To run the current one without pushing:\n  kiln workflow run --repo ${repo.name} --branch ${repo.defaultBranch}`,
    ...(repo.statuses
      ? ["To make a workflow's action a required check, add its name on GitHub under Settings > Rules."]
      : []),
  ];
  return [
    `Added ${repo.name} (${describeEventSource(repo)}).${pageUrl && ` Its runs are listed at ${pageUrl}`}`,
    'Next steps:',
    ...steps.map((step, index) => `${index + 1}. ${step.replaceAll('\n', '\n   ')}`),
  ].join('\n\n');
}

function describeWebhookStep({ webhookUrl, webhookSecret }: AddedRepo, { name, statuses }: Repo): string {
  if (!webhookUrl)
    return 'This server has no HTTP port to receive webhooks. Configure one, or add the repository again with --poll 1m.';
  const settings = [
    ['Payload URL', webhookUrl],
    ['Content type', 'application/json'],
    ['Secret', webhookSecret],
    ['Events', 'Pushes, Pull requests, Pull request reviews'],
  ];
  const isLocal = isLoopback(stripIpv6Brackets(new URL(webhookUrl).hostname));
  return [
    statuses === 'app'
      ? "In the GitHub App's settings, enable its webhook:"
      : `Add a webhook at https://${name}/settings/hooks/new:`,
    formatTable(settings, '  '),
    ...(statuses === 'app'
      ? [
          "An App has only one webhook secret, so pass this one with --webhook-secret-file for the App's other repositories.",
        ]
      : []),
    ...(isLocal
      ? ['GitHub cannot reach that address. Start the server with --public-url, or add the repository with --poll 1m.']
      : []),
  ].join('\n');
}

function describePermissionsStep({ statuses }: Repo): string {
  const permissions = 'Commit statuses (write), Contents (read), Pull requests (read)';
  return statuses
    ? `Check that the ${statuses === 'app' ? 'App' : 'token'} has these permissions: ${permissions}.`
    : `To post commit statuses, add the repository again with --token-file or --app-id. The token or App needs: ${permissions}.`;
}
