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
import { readInitialPollState } from './polling.ts';
import { MAX_REPOS, type Repo, type RepoCredentials, type RepoSettings } from './repos.ts';
import { NEVER_DUE } from './tables.ts';

const MIN_WEBHOOK_SECRET_LENGTH = 16;

/** Nothing is stored unless the server can read the repository with what it was given. */
export async function registerRepo(deps: WorkflowsDeps, request: AddRepoRequest, signal: AbortSignal): Promise<Repo> {
  const { db, repos, clock } = deps;
  const { name } = parseAddress(request);
  const [previous] = await repos.findBy('name', name);
  if (!previous && (await repos.listAll()).length >= MAX_REPOS)
    throw new KilnError(Code.RESOURCE_EXHAUSTED, `a server has at most ${MAX_REPOS} repositories`);
  const previousCredentials = previous && repos.decryptCredentials(previous);
  const credentials = parseCredentials(request, previousCredentials);
  const settings = parseSettings(mergePreviousSettings(request, previous), credentials);
  deps.runs.pools(settings.instance);
  const id = previous?.id ?? randomUUID();
  const columns = {
    id,
    name,
    slug: settings.github ? `${settings.github.owner}/${settings.github.repo}`.toLowerCase() : '',
    credentials: await repos.encryptCredentials(id, credentials),
    // A snapshot may hold the old token.
    epoch: previous && previousCredentials?.token === credentials.token ? previous.epoch : randomUUID(),
  };
  const draft = { ...settings, ...columns, default_branch: '' };
  await repos.getGitHubClient(draft)?.checkAccess(signal);
  await using remote = await GitRemote.open(await repos.getGitAccess(draft), signal);
  const head = await remote.getDefaultBranch();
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
      const poll = { ...createTaskRow(id, id, clock.now()), seen };
      await query
        .insertInto('kiln_polls')
        .values(poll)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    } else await query.deleteFrom('kiln_polls').where('id', '=', id).execute();
    // What has been failing may work with the new settings.
    for (const table of ['kiln_statuses', 'kiln_repo_events', 'kiln_polls'] as const) {
      await query
        .updateTable(table)
        .set({ due_at: clock.now() })
        .where('repo', '=', id)
        .where('due_at', '<', NEVER_DUE)
        .execute();
      notifyTaskDue(tx, table);
    }
    if (head) await enqueueRepoEvents(deps, tx, row, [[randomUUID(), { kind: 'look', commit: '', branch: head }]]);
  });
  return { ...draft, default_branch: row.default_branch };
}

/** Its runs stay as builds until they expire. Those that have not begun fail. */
export function unregisterRepo({ db }: WorkflowsDeps, { id }: Repo): Promise<void> {
  return db.transaction(async ({ query, lockName }) => {
    await lockName(`repo ${id}`);
    const tables = [
      'kiln_repo_secrets',
      'kiln_approvals',
      'kiln_repo_events',
      'kiln_statuses',
      'kiln_polls',
      'kiln_schedules',
    ] as const;
    for (const table of tables) await query.deleteFrom(table).where('repo', '=', id).execute();
    await query.deleteFrom('kiln_repos').where('id', '=', id).execute();
  });
}

function parseAddress({ url: address }: AddRepoRequest): { name: string; url: URL; text: string } {
  const { name, url, sshUrl } = parseRepo(address);
  if (!url) throw invalidArgument('url', 'the address of a repository is required');
  const parsed = new URL(url);
  if (parsed.username || parsed.password || new URL(sshUrl?.startsWith('ssh:') ? sshUrl : url).password)
    throw invalidArgument('url', 'an address is shown to users, so give its login with --git-user and --token-file');
  return { name, url: parsed, text: sshUrl ?? url };
}

function parseCredentials(
  { token, appId, appKey, webhookSecret }: AddRepoRequest,
  previousCredentials: RepoCredentials | undefined,
): RepoCredentials {
  if (Boolean(appId) !== Boolean(appKey))
    throw invalidArgument('app_id', "an App's id and its private key go together");
  if (token && appId) throw invalidArgument('token', 'give a token or an App, and not both');
  if (!/^\P{Cc}{0,4096}$/u.test(token)) throw invalidArgument('token', 'expected one line of text');
  if (!/^[\w.]{0,64}$/.test(appId)) throw invalidArgument('app_id', `${quote(appId)} is not the id of an App`);
  const key = appKey && tryOrError(() => createPrivateKey(appKey).export({ type: 'pkcs8', format: 'pem' }).toString());
  if (key instanceof KilnError) throw invalidArgument('app_key', 'it is not a private key in PEM');
  if (webhookSecret && webhookSecret.length < MIN_WEBHOOK_SECRET_LENGTH)
    throw invalidArgument('webhook_secret', `it must have at least ${MIN_WEBHOOK_SECRET_LENGTH} characters`);
  return {
    ...(token ? { token } : key ? { app: { id: appId, key } } : previousCredentials),
    webhookSecret: webhookSecret || previousCredentials?.webhookSecret || randomBytes(24).toString('hex'),
  };
}

function mergePreviousSettings(request: AddRepoRequest, previous: Repo | undefined): AddRepoRequest {
  if (!previous) return request;
  return {
    ...request,
    instanceName: request.instanceName || previous.instance,
    githubApi: request.githubApi || (previous.github?.apiUrl ?? ''),
    gitUser: request.gitUser || previous.gitUser,
    pollMs: request.pollMs ?? (request.githubApi && !previous.github ? 0 : previous.pollMs),
    useDefaultConfig: request.useDefaultConfig ?? previous.useDefaultConfig,
    useSystemGitCredentials: request.useSystemGitCredentials ?? previous.useSystemGitCredentials,
    images: { ...previous.images, ...request.images },
  };
}

function parseSettings(request: AddRepoRequest, { token, app }: RepoCredentials): RepoSettings {
  const { pollMs = 0, images, gitUser, useDefaultConfig = false, useSystemGitCredentials = false } = request;
  const { url, text } = parseAddress(request);
  const github = parseGitHubLocation(url, request.githubApi);
  if (app && !github)
    throw invalidArgument('app_id', 'for GitHub Enterprise, give the address of its API with --github-api');
  if (pollMs !== 0 && !(pollMs >= SECOND && pollMs <= DAY)) throw invalidArgument('poll', 'it must be from 1s to 1d');
  if (!/^[!-~]{0,256}$/.test(gitUser)) throw invalidArgument('git_user', `${quote(gitUser)} is not a user's name`);
  for (const [name, image] of Object.entries(images)) {
    if (!IMAGE_ALIAS_PATTERN.test(name))
      throw invalidArgument('images', `${quote(name)} is not a name such as ubuntu-22.04`);
    parseRunSettings({ platform: { 'container-image': image }, headers: [] });
  }
  return {
    url: text,
    instance: parseInstanceName(request.instanceName),
    github,
    gitUser: gitUser || 'x-access-token',
    useSystemGitCredentials,
    pollMs: Math.round(pollMs) || (github ? 0 : MINUTE),
    useDefaultConfig,
    images,
    statuses: !github ? '' : app ? 'app' : token ? 'token' : '',
  };
}

function parseGitHubLocation({ hostname, pathname }: URL, githubApi: string): GitHubRepoLocation | undefined {
  const apiUrl = githubApi.replace(/\/+$/, '') || (hostname === 'github.com' ? 'https://api.github.com' : '');
  if (!apiUrl) return undefined;
  if (!/^https?:\/\/[^\s@?#]+$/.test(apiUrl) || !URL.canParse(apiUrl))
    throw invalidArgument('github_api', 'expected an address such as https://HOST/api/v3');
  const [, owner, repo] = /^\/([\w.-]+)\/([\w.-]+?)(?:\.git)?\/?$/.exec(pathname) ?? [];
  if (!owner || !repo) throw invalidArgument('url', 'on GitHub, an address ends in /OWNER/NAME');
  return { apiUrl, owner, repo };
}
