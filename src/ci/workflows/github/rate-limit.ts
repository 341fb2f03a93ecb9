import type { Clock } from '../../../lib/clock.ts';
import { HOUR, MINUTE, SECOND } from '../../../lib/units.ts';
import { RetryLaterError } from '../retry-later-error.ts';

export type ResponseHeaders = Readonly<Record<string, string | number | undefined>>;

/** Polls leave this share of the hourly limit to commit statuses and to the checks of approvals. */
const RESERVED_SHARE = 0.02;

/**
 * Follows the rate limit of one token or one installation of a GitHub App, which all of its repositories share. GitHub
 * may ban a client that goes on sending requests while it is limited.
 */
export class GitHubRateLimit {
  readonly #clock: Clock;
  /** Holds back every request until its time. */
  #pause: RetryLaterError | undefined;
  /** Holds back polls until its time. */
  #pollPause: RetryLaterError | undefined;
  /** The number of refusals in a row that did not say how long to wait. */
  #refusals = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Throws a `RetryLaterError` if a request may not be sent now. */
  check({ isPoll }: { isPoll: boolean }): void {
    for (const pause of [this.#pause, isPoll ? this.#pollPause : undefined])
      if (pause && pause.retryAt > this.#clock.now()) throw pause;
  }

  /** Forgets every pause, once a request has shown that GitHub accepts the credential again. */
  reset(): void {
    this.#pause = undefined;
    this.#pollPause = undefined;
  }

  /** Notes what is left of the limit after a request that GitHub did not refuse for it. */
  noteAnswer(headers: ResponseHeaders): void {
    this.#refusals = 0;
    // GitHub Enterprise sends no such headers unless limits are on, and NaN fails both comparisons.
    const remaining = Number(headers['x-ratelimit-remaining']);
    const limit = Number(headers['x-ratelimit-limit']);
    const pause = (problem: string): RetryLaterError => this.#createPause(problem, this.#getTimeToReset(headers));
    if (remaining === 0) this.#pause = pause(`GitHub's rate limit of ${limit} requests an hour is used up`);
    else if (remaining <= limit * RESERVED_SHARE)
      this.#pollPause = pause(`only ${remaining} of GitHub's ${limit} requests an hour are left, for commit statuses`);
  }

  /** Notes a refusal for a rate limit, and returns the error to throw. Headers count in the order that GitHub advises. */
  noteRefusal(problem: string, headers: ResponseHeaders): RetryLaterError {
    // Requests that were already under way are refused together, which counts as one refusal.
    const isRepeat = this.#pause !== undefined && this.#pause.retryAt > this.#clock.now();
    let waitMs = Number(headers['retry-after']) * SECOND;
    if (Number.isNaN(waitMs) && Number(headers['x-ratelimit-remaining']) === 0) waitMs = this.#getTimeToReset(headers);
    if (Number.isNaN(waitMs)) waitMs = isRepeat ? MINUTE : MINUTE * 2 ** this.#refusals++;
    const pause = this.#createPause(problem, waitMs);
    if (!this.#pause || this.#pause.retryAt < pause.retryAt) this.#pause = pause;
    return this.#pause;
  }

  /** Measures by GitHub's own clock, since this machine's may differ. */
  #getTimeToReset(headers: ResponseHeaders): number {
    const now = Date.parse(String(headers.date)) || this.#clock.now();
    return Number(headers['x-ratelimit-reset']) * SECOND - now || MINUTE;
  }

  #createPause(problem: string, waitMs: number): RetryLaterError {
    const retryAt = this.#clock.now() + Math.min(HOUR, Math.max(SECOND, waitMs));
    const time = new Date(retryAt).toISOString().slice(11, 19);
    return new RetryLaterError(`${problem}; Kiln waits until ${time} UTC`, retryAt);
  }
}
