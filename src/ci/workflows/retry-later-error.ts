import { Code, KilnError } from '../../lib/errors.ts';

/** Thrown by a background task to be retried at a given time, instead of with the usual backoff. */
export class RetryLaterError extends KilnError {
  /** The time to retry at, in milliseconds since the Unix epoch. */
  readonly retryAt: number;

  constructor(problem: string, retryAt: number) {
    super(Code.UNAVAILABLE, problem);
    this.retryAt = retryAt;
  }
}
