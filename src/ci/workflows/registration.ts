import { createPrivateKey, randomBytes, randomUUID } from 'node:crypto';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { DAY, MINUTE, SECOND } from '../../lib/units.ts';
import type { AddRepoRequest } from '../../protocol/proto/repos.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { parseRepo } from '../git/git-names.ts';
import { parseRunSettings } from '../run-settings.ts';
import { createTaskRow, notifyTaskDue } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { IMAGE_ALIAS_PATTERN } from './file/schema.ts';
import { GitRemote } from './git-remote.ts';
import type { GitHubRepoLocation } from './github/client.ts';
import { enqueueRepoEvents } from './inbox.ts';
import { requestLaneCheck } from './lane-checks.ts';
import { readInitialPollState } from './polling.ts';
import { adoptUnpostedStatuses } from './removal.ts';
import { MAX_REPOS, type Repo, type RepoCredentials, type RepoSettings } from './repos.ts';
import { NEVER_DUE } from './tables.ts';

const MIN_WEBHOOK_SECRET_LENGTH = 16;

/** Adds a repository for CI, or updates its settings. Nothing is stored unless the server can read the repository. */
export async function registerRepo(deps: WorkflowsDeps, request: AddRepoRequest, signal: AbortSignal): Promise<Repo> {
  const { db, repos, clock } = deps;
  const { name } = parseAddress(request);
  const [previous] = await repos.findBy('name', name);
  if (!previous && (await repos.listAll()).length >= MAX_REPOS)
    throw new KilnError(
      Code.RESOURCE_EXHAUSTED,
      `the server has reached the fixed limit of ${MAX_REPOS} repositories; remove one with \`kiln repo remove\``,
    );
  const previousCredentials = previous && repos.decryptCredentials(previous);
  const credentials = parseCredentials(request, previousCredentials);
  const settings = parseSettings(mergePreviousSettings(request, previous), credentials);
  // This throws if the server does not serve the instance.
  deps.runs.pools(settings.instance);
  const id = previous?.id ?? randomUUID();
  const columns = {
    id,
    name,
    slug: settings.github ? `${settings.github.owner}/${settings.github.repo}`.toLowerCase() : '',
    credentials: await repos.encryptCredentials(id, credentials),
    // The epoch is part of the key under which CI runs find container snapshots. A snapshot may contain the old token,
    // so a new token gets a new epoch, and the existing snapshots are not resumed.
    epoch: previous && previousCredentials?.token === credentials.token ? previous.epoch : randomUUID(),
  };
  const draft = { ...settings, ...columns, default_branch: '' };
  await repos.getGitHubClient(draft)?.checkAccess(signal);
  await using remote = await GitRemote.open(await repos.getGitAccess(draft), signal);
  const head = await remote.getDefaultBranch();
  // `seen` is the state that the first poll compares with. It is undefined if the repository is not polled.
  const seen = settings.pollMs > 0 ? JSON.stringify(await readInitialPollState(remote, clock.now())) : undefined;

  const row = { ...columns, default_branch: head ?? 'main', settings: JSON.stringify(settings) };
  await db.transaction(async (tx) => {
    const { query } = tx;
    await query
      .insertInto('kiln_repos')
      .values(row)
      .onConflict((conflict) => conflict.column('id').doUpdateSet(row))
      .execute();
    if (seen) {
      // A poll's row has the repository's id as its own.
      const poll = { ...createTaskRow(id, id, clock.now()), seen };
      await query
        .insertInto('kiln_polls')
        .values(poll)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    } else await query.deleteFrom('kiln_polls').where('id', '=', id).execute();
    if (!previous) await adoptUnpostedStatuses(deps, tx, draft);
    // Retry the pending tasks immediately, since the new settings may fix them.
    for (const table of ['kiln_statuses', 'kiln_repo_events', 'kiln_polls'] as const) {
      await query
        .updateTable(table)
        .set({ due_at: clock.now() })
        .where('repo', '=', id)
        .where('due_at', '<', NEVER_DUE)
        .execute();
      notifyTaskDue(tx, table);
    }
    if (previous) await requestLaneCheck(deps, tx, id);
    // The trigger `look` starts no run. It loads the schedules from the default branch's workflow file.
    if (head) await enqueueRepoEvents(deps, tx, row, [[randomUUID(), { kind: 'look', commit: '', branch: head }]]);
  });
  return { ...draft, default_branch: row.default_branch };
}

/** Returns the repository's canonical name, its URL (HTTPS for an SSH address), and the `text` that git is given. */
function parseAddress({ url: address }: AddRepoRequest): { name: string; url: URL; text: string } {
  const { name, url, sshUrl } = parseRepo(address);
  if (!url) throw invalidArgument('url', 'the address of a repository is required');
  const parsed = new URL(url);
  // An SSH address may name a user, such as `git`, but no address may hold a password.
  if (parsed.username || parsed.password || new URL(sshUrl?.startsWith('ssh:') ? sshUrl : url).password)
    throw invalidArgument('url', 'the address is shown to users, so give credentials with --git-user and --token-file');
  return { name, url: parsed, text: sshUrl ?? url };
}

/** Returns the request's credentials. Those that it does not give are kept from before. */
function parseCredentials(
  { token, appId, appKey, webhookSecret }: AddRepoRequest,
  previousCredentials: RepoCredentials | undefined,
): RepoCredentials {
  if (Boolean(appId) !== Boolean(appKey))
    throw invalidArgument('app_id', "a GitHub App's id and private key must be given together");
  if (token && appId) throw invalidArgument('token', 'give either a token or a GitHub App, not both');
  // `\P{Cc}` matches anything but a control character.
  if (!/^\P{Cc}{0,4096}$/u.test(token))
    throw invalidArgument('token', 'expected one line of text, of at most 4096 characters');
  if (!/^[\w.]{0,64}$/.test(appId)) throw invalidArgument('app_id', `${quote(appId)} is not a valid GitHub App id`);
  const key = appKey && tryOrError(() => createPrivateKey(appKey).export({ type: 'pkcs8', format: 'pem' }).toString());
  if (key instanceof KilnError) throw invalidArgument('app_key', 'expected a private key in PEM format');
  if (webhookSecret && webhookSecret.length < MIN_WEBHOOK_SECRET_LENGTH)
    throw invalidArgument('webhook_secret', `must have at least ${MIN_WEBHOOK_SECRET_LENGTH} characters`);
  const secret = webhookSecret || previousCredentials?.webhookSecret || randomBytes(24).toString('hex');
  if (token) return { token, webhookSecret: secret };
  if (key) return { app: { id: appId, key }, webhookSecret: secret };
  return { ...previousCredentials, webhookSecret: secret };
}

function mergePreviousSettings(request: AddRepoRequest, previous: Repo | undefined): AddRepoRequest {
  if (!previous) return request;
  return {
    ...request,
    instanceName: request.instanceName || previous.instance,
    githubApi: request.githubApi || (previous.github?.apiUrl ?? ''),
    gitUser: request.gitUser || previous.gitUser,
    // A repository that gains a GitHub API address switches from polling to webhooks, which 0 stands for.
    pollMs: request.pollMs ?? (request.githubApi && !previous.github ? 0 : previous.pollMs),
    useDefaultConfig: request.useDefaultConfig ?? previous.useDefaultConfig,
    useSystemGitCredentials: request.useSystemGitCredentials ?? previous.useSystemGitCredentials,
    images: { ...previous.images, ...request.images },
  };
}

function parseSettings(request: AddRepoRequest, credentials: RepoCredentials): RepoSettings {
  const { pollMs = 0, images, gitUser, useDefaultConfig = false, useSystemGitCredentials = false } = request;
  const { url, text } = parseAddress(request);
  const github = parseGitHubLocation(url, request.githubApi);
  if (credentials.app && !github)
    throw invalidArgument('app_id', 'for GitHub Enterprise, give the address of its API with --github-api');
  if (pollMs !== 0 && !(pollMs >= SECOND && pollMs <= DAY)) throw invalidArgument('poll', 'must be between 1s and 1d');
  if (!/^[!-~]{0,256}$/.test(gitUser)) throw invalidArgument('git_user', `${quote(gitUser)} is not a valid user name`);
  for (const [name, image] of Object.entries(images)) {
    if (!IMAGE_ALIAS_PATTERN.test(name))
      throw invalidArgument('images', `${quote(name)} is not a name such as ubuntu-22.04`);
    // This throws if the image's name is not valid.
    parseRunSettings({ platform: { 'container-image': image }, headers: [] });
  }
  return {
    url: text,
    instance: parseInstanceName(request.instanceName),
    github,
    // GitHub expects this user name with an App's token.
    gitUser: gitUser || 'x-access-token',
    useSystemGitCredentials,
    pollMs: Math.round(pollMs) || (github ? 0 : MINUTE),
    useDefaultConfig,
    images,
    // This is the kind of credential that posts commit statuses, or '' if none are posted.
    statuses: github ? getCredentialKind(credentials) : '',
  };
}

function getCredentialKind({ token, app }: RepoCredentials): RepoSettings['statuses'] {
  if (app) return 'app';
  return token ? 'token' : '';
}

/** Returns the repository's location in GitHub's API, or undefined if it is not on GitHub. */
function parseGitHubLocation({ hostname, pathname }: URL, githubApi: string): GitHubRepoLocation | undefined {
  const apiUrl = githubApi.replace(/\/+$/, '') || (hostname === 'github.com' ? 'https://api.github.com' : '');
  if (!apiUrl) return undefined;
  if (!/^https?:\/\/[^\s@?#]+$/.test(apiUrl) || !URL.canParse(apiUrl))
    throw invalidArgument('github_api', 'expected an address such as https://HOST/api/v3');
  const [, owner, repo] = /^\/([\w.-]+)\/([\w.-]+?)(?:\.git)?\/?$/.exec(pathname) ?? [];
  if (!owner || !repo) throw invalidArgument('url', 'the address of a GitHub repository must end in /OWNER/NAME');
  return { apiUrl, owner, repo };
}
