import { Code, KilnError } from '../../lib/errors.ts';

/** A failure that says when to try again. */
export class RetryLaterError extends KilnError {
  readonly retryAt: number;

  constructor(problem: string, at: number) {
    super(Code.UNAVAILABLE, problem);
    this.retryAt = at;
  }
}
