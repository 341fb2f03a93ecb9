import { Code, KilnError } from '../../lib/errors.ts';

/** A failure that says when to try again. */
export class TryLater extends KilnError {
  readonly at: number;

  constructor(problem: string, at: number) {
    super(Code.UNAVAILABLE, problem);
    this.at = at;
  }
}
