import { LRUCache } from 'lru-cache';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import type { GitAccess, GitLogin } from '../git/git-access.ts';
import { parseRepo } from '../git/git-names.ts';
import { GitHubClient, type GitHubCredentials, type GitHubRepoLocation } from './github/client.ts';
import { GitHubSharedState } from './github/shared-state.ts';
import type { Keyring } from './keyring.ts';
import type { RepoRow, WorkflowsDb } from './tables.ts';

/** The settings of a repository that Kiln runs CI for. They are stored as JSON in `kiln_repos.settings`. */
export interface RepoSettings {
  readonly url: string;
  /** The REAPI instance that the repository's runs use. */
  readonly instance: string;
  readonly github?: GitHubRepoLocation;
  /** The user name that git sends with the token. */
  readonly gitUser: string;
  /** Whether the repository is fetched with the git credentials of the machine that fetches it. */
  readonly useSystemGitCredentials: boolean;
  /** The polling interval, or 0 if the repository sends webhooks. */
  readonly pollMs: number;
  /** Whether a commit with no workflow file runs `bazel test //...`. */
  readonly useDefaultConfig: boolean;
  /** The container image for each alias, such as `ubuntu-22.04`. */
  readonly images: Readonly<Record<string, string>>;
  /** The kind of credential that posts commit statuses, or '' if none are posted. */
  readonly statuses: '' | 'token' | 'app';
}

/** A repository's credentials. They are stored as encrypted JSON in `kiln_repos.credentials`. */
export interface RepoCredentials extends GitHubCredentials {
  readonly webhookSecret: string;
}

/** A registered repository: its row, with the settings parsed. */
export interface Repo extends RepoSettings, Omit<RepoRow, 'settings'> {}

export const MAX_REPOS = 1000;

/** Looks up registered repositories, and provides their credentials and GitHub clients. */
export class RepoRegistry {
  readonly keyring: Keyring;
  readonly #db: WorkflowsDb;
  readonly #github: GitHubSharedState;
  /** The clients, by credentials. They are reused because each caches its App's tokens. */
  readonly #clients = new LRUCache<string, GitHubClient>({ max: MAX_REPOS });

  constructor(db: WorkflowsDb, keyring: Keyring, clock: Clock) {
    this.#db = db;
    this.keyring = keyring;
    this.#github = new GitHubSharedState(clock);
  }

  async listAll(): Promise<Repo[]> {
    return (await this.#db.query.selectFrom('kiln_repos').selectAll().orderBy('name').execute()).map(toRepo);
  }

  /** A slug is a GitHub repository's `owner/name` in lower case. NUL is removed because PostgreSQL rejects it. */
  async findBy(column: 'id' | 'name' | 'slug', value: string): Promise<Repo[]> {
    const repos = this.#db.query.selectFrom('kiln_repos').selectAll();
    return (await repos.where(column, '=', value.replaceAll('\0', '')).execute()).map(toRepo);
  }

  async getById(id: string): Promise<Repo> {
    const [repo] = await this.findBy('id', id);
    if (repo) return repo;
    throw new KilnError(Code.FAILED_PRECONDITION, 'the repository has been removed');
  }

  /** Also finds a removed repository while it has commit statuses to post. Use it for nothing else. */
  async findEvenIfRemoved(id: string): Promise<Repo | undefined> {
    const [repo] = await this.findBy('id', id);
    if (repo) return repo;
    const row = await this.#db.query
      .selectFrom('kiln_removed_repos')
      .selectAll()
      .where('id', '=', id)
      .executeTakeFirst();
    return row && toRepo(row);
  }

  /** Finds a visible repository by any form of its address, or by a unique suffix of its name, such as `owner/repo`. */
  async resolve(nameOrAddress: string, canSee: (instance: string) => boolean = () => true): Promise<Repo> {
    const address = tryOrError(() => parseRepo(nameOrAddress));
    const wanted = (address instanceof KilnError ? nameOrAddress : address.name).toLowerCase();
    const repos = (await this.listAll()).filter(({ instance }) => canSee(instance));
    const exact =
      repos.find(({ name }) => name === nameOrAddress) ?? repos.find(({ name }) => name.toLowerCase() === wanted);
    const [found, other] = exact ? [exact] : repos.filter(({ name }) => name.toLowerCase().endsWith(`/${wanted}`));
    if (found && !other) return found;
    // Leave any credentials in the address out of the error.
    const quoted = quote(nameOrAddress.replace(/\/\/[^/]*@/, '//'));
    if (found && other) throw new KilnError(Code.INVALID_ARGUMENT, `${quoted} could be ${found.name} or ${other.name}`);
    throw new KilnError(Code.NOT_FOUND, `there is no repository ${quoted}; an admin adds one with \`kiln repo add\``);
  }

  encryptCredentials(id: string, credentials: RepoCredentials): Promise<Uint8Array> {
    // The first argument selects the key, so one repository's credentials cannot be decrypted as another's.
    return this.keyring.encrypt(`credentials ${id}`, JSON.stringify(credentials));
  }

  decryptCredentials({ id, credentials }: Repo): RepoCredentials {
    return JSON.parse(this.keyring.decrypt(`credentials ${id}`, credentials));
  }

  /** Returns undefined unless the repository is on GitHub, and has a token or an App. */
  getGitHubClient(repo: Repo): GitHubClient | undefined {
    if (!repo.github || !repo.statuses) return undefined;
    const key = Buffer.from(repo.credentials).toString('base64');
    const client = this.#clients.get(key) ?? new GitHubClient(repo.github, this.decryptCredentials(repo), this.#github);
    this.#clients.set(key, client);
    return client;
  }

  /** Returns the login for fetching. With `isFresh`, an App's token is newly issued, and so lasts a full hour. */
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
