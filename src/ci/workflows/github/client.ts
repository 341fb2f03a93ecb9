import type { Octokit } from '@octokit/core';
import { systemClock, withTimeout } from '../../../lib/clock.ts';
import { Code, errorMessage, hasCode, KilnError } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import { VERSION } from '../../../lib/version.ts';
import type { StatusRow } from '../tables.ts';
import type { GitHubRateLimit, ResponseHeaders } from './rate-limit.ts';
import type { GitHubSharedState } from './shared-state.ts';

export interface GitHubRepoLocation {
  readonly apiUrl: string;
  readonly owner: string;
  readonly repo: string;
}

/** Either a token or a GitHub App's id and private key. */
export interface GitHubCredentials {
  readonly token?: string;
  readonly app?: { readonly id: string; readonly key: string };
}

interface OctokitError {
  readonly status?: number;
  readonly response?: { readonly headers: ResponseHeaders };
}

interface Answer {
  readonly status: number;
  readonly headers: ResponseHeaders;
  readonly data?: unknown;
}

interface ListOptions<T> {
  /** Validates a page, and drops the fields that need not be cached. */
  readonly parse: (page: unknown) => T[];
  /** Given the last item so far, returns whether to read the next page. By default all pages are read. */
  readonly needsMore?: (last: T) => boolean;
  readonly signal: AbortSignal;
}

const NOT_MODIFIED = 304;
const REQUEST_TIMEOUT_MS = 30 * SECOND;
const PAGE_SIZE = 100;
const MAX_PAGES = 10;

/**
 * Calls GitHub's API for one repository. While its credential is rate limited, every method but `checkAccess` and
 * `getReadToken` throws a `RetryLaterError` instead of sending a request.
 */
export class GitHubClient {
  readonly #location: GitHubRepoLocation;
  readonly #credentials: GitHubCredentials;
  readonly #shared: GitHubSharedState;
  #octokit: Octokit | undefined;

  constructor(location: GitHubRepoLocation, credentials: GitHubCredentials, shared: GitHubSharedState) {
    this.#location = location;
    this.#credentials = credentials;
    this.#shared = shared;
  }

  get #rateLimit(): GitHubRateLimit {
    const { apiUrl, owner } = this.#location;
    const { token, app } = this.#credentials;
    // An App has a limit for each installation, and one installation for each owner.
    return this.#shared.getRateLimit(app ? [apiUrl, app.id, owner.toLowerCase()] : [apiUrl, token]);
  }

  /** Throws unless the credentials give access to the repository. An admin asks for this, so it ends any pause. */
  async checkAccess(signal: AbortSignal): Promise<void> {
    const { headers } = await this.#send('GET /repos/{owner}/{repo}', {}, signal);
    this.#rateLimit.reset();
    this.#rateLimit.noteAnswer(headers);
  }

  /** `remark` follows the description, which is cut to make room for it. */
  async postStatus(
    { commit_id: sha, state, context, description, remark }: StatusRow & { remark: string },
    url: string,
    signal: AbortSignal,
  ): Promise<void> {
    const suffix = remark && ` (${remark})`;
    const status = {
      state,
      context: fitStatusText(context, 255),
      description: fitStatusText(description, 140 - suffix.length) + suffix,
      target_url: url || undefined,
    };
    await this.#request('POST /repos/{owner}/{repo}/statuses/{sha}', { sha, ...status }, signal);
  }

  /** Asks whether a user has write access. A review's `author_association` cannot tell, as members may be read-only. */
  async mayWrite(username: string, signal: AbortSignal): Promise<boolean> {
    try {
      const route = 'GET /repos/{owner}/{repo}/collaborators/{username}/permission';
      const { permission } = (await this.#request(route, { username }, signal)) as { permission?: string };
      return permission === 'admin' || permission === 'write';
    } catch (error) {
      if (error instanceof KilnError && error.code === Code.NOT_FOUND) return false;
      throw error;
    }
  }

  /** Returns pull requests, most recently updated first. */
  listPulls<T>(state: 'open' | 'all', options: ListOptions<T>): Promise<T[]> {
    return this.#poll(`pulls?state=${state}&sort=updated&direction=desc`, options);
  }

  listReviews<T>(pull: number, options: ListOptions<T>): Promise<T[]> {
    return this.#poll(`pulls/${pull}/reviews`, options);
  }

  /** Returns a pull request's events, such as `reopened`. It returns undefined if GitHub withholds them. */
  listIssueEvents<T>(pull: number, options: ListOptions<T>): Promise<T[] | undefined> {
    return this.#poll(`issues/${pull}/events`, options).catch((error) => {
      if (hasCode(error, Code.NOT_FOUND, Code.FAILED_PRECONDITION)) return undefined;
      throw error;
    });
  }

  /** Returns an App installation token that can only read this repository's contents. `refresh` bypasses the cache. */
  getReadToken(refresh: boolean): Promise<string> {
    const scope = { type: 'installation', repositoryNames: [this.#location.repo], permissions: { contents: 'read' } };
    const requestToken = (refresh: boolean): Promise<string> =>
      this.#withOctokit(async (octokit) => ((await octokit.auth({ ...scope, refresh })) as { token: string }).token);
    // If the refresh fails, a cached token with less time left is better than none.
    return requestToken(refresh).catch((error) => (refresh ? requestToken(false) : Promise.reject(error)));
  }

  /**
   * Reads a list, of up to `MAX_PAGES` pages. Each page is asked for with its last ETag, since an answer that it has not
   * changed does not count against the rate limit.
   */
  async #poll<T>(path: string, { parse, needsMore = () => true, signal }: ListOptions<T>): Promise<T[]> {
    const { apiUrl, owner, repo } = this.#location;
    const { pages } = this.#shared;
    const list: T[] = [];
    for (let page = 1; page <= MAX_PAGES; page++) {
      const route = `/repos/${owner}/${repo}/${path}${path.includes('?') ? '&' : '?'}per_page=${PAGE_SIZE}&page=${page}`;
      const cached = pages.get(apiUrl + route);
      this.#rateLimit.check({ isPoll: true });
      const conditions = cached ? { 'if-none-match': cached.etag } : {};
      const { status, headers, data } = await this.#send(`GET ${route}`, { headers: conditions }, signal);
      const items = cached && status === NOT_MODIFIED ? (cached.items as T[]) : parse(data);
      if (headers.etag && status !== NOT_MODIFIED) pages.set(apiUrl + route, { etag: String(headers.etag), items });
      list.push(...items);
      // The Link header cannot say whether there is more, since a full page keeps its ETag when a next page appears.
      const last = items[PAGE_SIZE - 1];
      if (last === undefined || !needsMore(last)) break;
    }
    return list;
  }

  /**
   * Sends an API request, unless a rate limit is in force. `getReadToken` does not go through this check, because no CI
   * run can start without a token.
   */
  async #request(route: string, parameters: object, signal: AbortSignal): Promise<unknown> {
    this.#rateLimit.check({ isPoll: false });
    return (await this.#send(route, parameters, signal)).data;
  }

  async #send(route: string, parameters: object, signal: AbortSignal): Promise<Answer> {
    const { owner, repo } = this.#location;
    // Octokit would add a parameter that the route does not name to the query.
    const location = route.includes('{owner}') && { owner, repo };
    const answer = await this.#withOctokit<Answer>((octokit) =>
      octokit.request(route, { ...location, ...parameters, request: { signal } }).catch((error: OctokitError) => {
        if (error.status === NOT_MODIFIED && error.response) return { ...error.response, status: NOT_MODIFIED };
        throw error;
      }),
    );
    this.#rateLimit.noteAnswer(answer.headers);
    return answer;
  }

  async #withOctokit<T>(work: (octokit: Octokit) => Promise<T>): Promise<T> {
    try {
      this.#octokit ??= await this.#connect();
      return await work(this.#octokit);
    } catch (error) {
      // Reconnect next time, in case the App was reinstalled and has a new installation id.
      if ([401, 404].includes((error as OctokitError).status ?? 0)) this.#octokit = undefined;
      throw this.#toKilnError(error);
    }
  }

  async #connect(): Promise<Octokit> {
    const [{ Octokit }, { createAppAuth }] = await Promise.all([import('@octokit/core'), import('@octokit/auth-app')]);
    const { apiUrl, owner, repo } = this.#location;
    const { token, app } = this.#credentials;
    const ignore = (): void => {};
    const options = {
      baseUrl: apiUrl,
      userAgent: `kiln/${VERSION}`,
      log: { debug: ignore, info: ignore, warn: ignore, error: ignore },
      request: { fetch: fetchWithTimeout },
    };
    if (!app) return new Octokit({ ...options, auth: token });
    const asApp = (more?: object): Octokit =>
      new Octokit({ ...options, authStrategy: createAppAuth, auth: { appId: app.id, privateKey: app.key, ...more } });
    const { data } = await asApp().request('GET /repos/{owner}/{repo}/installation', { owner, repo });
    return asApp({ installationId: data.id });
  }

  #toKilnError(error: unknown): KilnError {
    const { status = 0, response } = error as OctokitError;
    // Octokit appends a link to GitHub's documentation, which this removes.
    const message = errorMessage(error).replace(/ - https:\S+$/, '');
    if (!response) return new KilnError(Code.UNAVAILABLE, `cannot reach ${this.#location.apiUrl}: ${message}`);
    const problem = `GitHub answered ${status}: ${message.slice(0, 300)}`;
    const { headers } = response;
    const isLimited = headers['retry-after'] || headers['x-ratelimit-remaining'] === '0' || /rate limit/i.test(message);
    if (status === 429 || (status === 403 && isLimited)) return this.#rateLimit.noteRefusal(problem, headers);
    const codes: Record<number, Code> = { 404: Code.NOT_FOUND, 422: Code.INVALID_ARGUMENT };
    return new KilnError(codes[status] ?? (status < 500 ? Code.FAILED_PRECONDITION : Code.UNAVAILABLE), problem);
  }
}

function fetchWithTimeout(url: string, init: RequestInit): Promise<Response> {
  return withTimeout(systemClock, REQUEST_TIMEOUT_MS, init.signal, async (signal) => {
    const response = await fetch(url, { ...init, signal });
    // Read the body here, so that the timeout covers it too.
    await response.clone().arrayBuffer();
    return response;
  });
}

/** Truncates text and replaces characters such as emoji. GitHub rejects long text and characters above U+FFFF. */
function fitStatusText(text: string, length: number): string {
  const plain = text.replace(/[\u{10000}-\u{10ffff}]/gu, '\ufffd').replace(/\s+/g, ' ');
  return plain.length > length ? `${plain.slice(0, length - 1)}…` : plain;
}
