import { LRUCache } from 'lru-cache';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { GitAccess, GitLogin } from '../git/git-access.ts';
import { parseRepo } from '../git/git-names.ts';
import { GitHubClient, type GitHubCredentials, type GitHubRepoLocation } from './github/client.ts';
import type { Keyring } from './keyring.ts';
import type { RepoRow, WorkflowsDb } from './tables.ts';

export interface RepoSettings {
  readonly url: string;
  readonly instance: string;
  readonly github?: GitHubRepoLocation;
  readonly gitUser: string;
  readonly useSystemGitCredentials: boolean;
  /** 0 for one whose host sends webhooks. */
  readonly pollMs: number;
  readonly useDefaultConfig: boolean;
  readonly images: Readonly<Record<string, string>>;
  /** How its commit statuses are posted, if they are. */
  readonly statuses: '' | 'token' | 'app';
}

export interface RepoCredentials extends GitHubCredentials {
  readonly webhookSecret: string;
}

export interface Repo extends RepoSettings, Omit<RepoRow, 'settings'> {}

export const MAX_REPOS = 1000;

/** The registered repositories, and the ways into each. */
export class RepoRegistry {
  readonly keyring: Keyring;
  readonly #db: WorkflowsDb;
  readonly #clock: Clock;
  /** A client keeps its App's tokens, and knows of a rate limit. */
  readonly #clients = new LRUCache<string, GitHubClient>({ max: MAX_REPOS });

  constructor(db: WorkflowsDb, keyring: Keyring, clock: Clock) {
    this.#db = db;
    this.keyring = keyring;
    this.#clock = clock;
  }

  async listAll(): Promise<Repo[]> {
    return (await this.#db.query.selectFrom('kiln_repos').selectAll().orderBy('name').execute()).map(toRepo);
  }

  async findBy(column: 'id' | 'name' | 'slug', value: string): Promise<Repo[]> {
    const repos = this.#db.query.selectFrom('kiln_repos').selectAll();
    return (await repos.where(column, '=', value.replaceAll('\0', '')).execute()).map(toRepo);
  }

  async getById(id: string): Promise<Repo> {
    const [repo] = await this.findBy('id', id);
    if (repo) return repo;
    throw new KilnError(Code.FAILED_PRECONDITION, 'its repository has been removed');
  }

  /** By any of its addresses, or by an end of its name, among those that the caller `sees`. */
  async resolve(nameOrAddress: string, canSee: (instance: string) => boolean = () => true): Promise<Repo> {
    const address = tryOrError(() => parseRepo(nameOrAddress));
    const wanted = (address instanceof KilnError ? nameOrAddress : address.name).toLowerCase();
    const repos = (await this.listAll()).filter(({ instance }) => canSee(instance));
    const exact =
      repos.find(({ name }) => name === nameOrAddress) ?? repos.find(({ name }) => name.toLowerCase() === wanted);
    const [found, other] = exact ? [exact] : repos.filter(({ name }) => name.toLowerCase().endsWith(`/${wanted}`));
    if (found && !other) return found;
    const quoted = quote(nameOrAddress.replace(/\/\/[^/]*@/, '//'));
    if (found && other) throw new KilnError(Code.INVALID_ARGUMENT, `${quoted} could be ${found.name} or ${other.name}`);
    throw new KilnError(Code.NOT_FOUND, `there is no repository ${quoted}; an admin adds one with \`kiln repo add\``);
  }

  encryptCredentials(id: string, credentials: RepoCredentials): Promise<Uint8Array> {
    return this.keyring.encrypt(`credentials ${id}`, JSON.stringify(credentials));
  }

  decryptCredentials({ id, credentials }: Repo): RepoCredentials {
    return JSON.parse(this.keyring.decrypt(`credentials ${id}`, credentials));
  }

  /** Nothing, unless it is on GitHub and has a token or an App. */
  getGitHubClient(repo: Repo): GitHubClient | undefined {
    if (!repo.github || !repo.statuses) return undefined;
    const key = Buffer.from(repo.credentials).toString('base64');
    const client = this.#clients.get(key) ?? new GitHubClient(repo.github, this.decryptCredentials(repo), this.#clock);
    this.#clients.set(key, client);
    return client;
  }

  /** With `isFresh`, an App's token has all of its hour before it. */
  async getGitLogin(repo: Repo, { isFresh = false } = {}): Promise<GitLogin | undefined> {
    const { token, app } = this.decryptCredentials(repo);
    const password = app ? await this.getGitHubClient(repo)?.getReadToken(isFresh) : token;
    return password ? { user: repo.gitUser, password } : undefined;
  }

  async getGitAccess(repo: Repo): Promise<GitAccess> {
    return {
      repo: repo.url,
      login: await this.getGitLogin(repo),
      useSystemGitCredentials: repo.useSystemGitCredentials,
    };
  }
}

function toRepo({ settings, ...row }: RepoRow): Repo {
  return { ...JSON.parse(settings), ...row };
}

export function getRepoPagePath({ name }: Pick<Repo, 'name'>): string {
  return `/repo/${name.split('/').map(encodeURIComponent).join('/')}`;
}
