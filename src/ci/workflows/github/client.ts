import type { Octokit } from '@octokit/core';
import { type Clock, systemClock, withTimeout } from '../../../lib/clock.ts';
import { Code, errorMessage, KilnError } from '../../../lib/errors.ts';
import { HOUR, MINUTE, SECOND } from '../../../lib/units.ts';
import { VERSION } from '../../../lib/version.ts';
import { RetryLaterError } from '../retry-later-error.ts';
import type { StatusRow } from '../tables.ts';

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
  readonly response?: { readonly headers: Record<string, string | undefined> };
}

const REQUEST_TIMEOUT_MS = 30 * SECOND;
const PAGE_SIZE = 100;
const MAX_PAGES = 10;

/**
 * Calls GitHub's API for one repository. After hitting a rate limit, every method but `getReadToken` throws a
 * `RetryLaterError` instead of sending requests, until the limit resets.
 */
export class GitHubClient {
  readonly #location: GitHubRepoLocation;
  readonly #credentials: GitHubCredentials;
  readonly #clock: Clock;
  #octokit: Octokit | undefined;
  #rateLimitError: RetryLaterError | undefined;

  constructor(location: GitHubRepoLocation, credentials: GitHubCredentials, clock: Clock) {
    this.#location = location;
    this.#credentials = credentials;
    this.#clock = clock;
  }

  /** Throws unless the credentials give access to the repository. */
  async checkAccess(signal: AbortSignal): Promise<void> {
    await this.#request('GET /repos/{owner}/{repo}', {}, signal);
  }

  async postStatus(
    { commit_id: sha, state, context, description }: StatusRow,
    url: string,
    signal: AbortSignal,
  ): Promise<void> {
    const status = {
      state,
      context: fitStatusText(context, 255),
      description: fitStatusText(description, 140),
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

  /** Returns one page of open pull requests, most recently updated first. */
  listPulls(signal: AbortSignal): Promise<unknown> {
    const order = { state: 'open', sort: 'updated', direction: 'desc', per_page: PAGE_SIZE };
    return this.#request('GET /repos/{owner}/{repo}/pulls', order, signal);
  }

  async listReviews(pull: number, signal: AbortSignal): Promise<unknown[]> {
    const reviews: unknown[] = [];
    // Stop after a page that is not full.
    for (let page = 1; page <= MAX_PAGES && reviews.length === (page - 1) * PAGE_SIZE; page++) {
      const more = await this.#request(
        'GET /repos/{owner}/{repo}/pulls/{pull}/reviews',
        { pull, page, per_page: PAGE_SIZE },
        signal,
      );
      reviews.push(...(more as unknown[]));
    }
    return reviews;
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
   * Sends an API request, unless a rate limit is in force. `getReadToken` does not go through this check, because no CI
   * run can start without a token.
   */
  async #request(route: string, parameters: object, signal: AbortSignal): Promise<unknown> {
    if (this.#rateLimitError && this.#rateLimitError.retryAt > this.#clock.now()) throw this.#rateLimitError;
    const { owner, repo } = this.#location;
    return this.#withOctokit(
      async (octokit) => (await octokit.request(route, { owner, repo, ...parameters, request: { signal } })).data,
    );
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
    const waitMs =
      status === 403 || status === 429
        ? this.#getRateLimitWaitMs(response.headers, status === 429 || /rate limit/i.test(message))
        : 0;
    if (waitMs) {
      this.#rateLimitError = new RetryLaterError(problem, this.#clock.now() + Math.min(HOUR, Math.max(SECOND, waitMs)));
      return this.#rateLimitError;
    }
    const codes: Record<number, Code> = { 404: Code.NOT_FOUND, 422: Code.INVALID_ARGUMENT };
    return new KilnError(codes[status] ?? (status < 500 ? Code.FAILED_PRECONDITION : Code.UNAVAILABLE), problem);
  }

  /** Returns how long to wait, or 0 if not rate limited. Headers are tried in the order that GitHub advises. */
  #getRateLimitWaitMs(headers: Record<string, string | undefined>, isRateLimit: boolean): number {
    if (headers['retry-after']) return Number(headers['retry-after']) * SECOND || SECOND;
    if (headers['x-ratelimit-remaining'] === '0')
      return Number(headers['x-ratelimit-reset']) * SECOND - this.#clock.now() || MINUTE;
    return isRateLimit ? MINUTE : 0;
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
