import { tryAgainLater } from '../../protocol/wire/messages.ts';

/** Runs heavy jobs one at a time, so that their memory does not add up. Past `maxWaiting`, a job is refused. */
export class Turns {
  readonly #what: string;
  readonly #maxWaiting: number;
  #last: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  constructor(what: string, maxWaiting: number) {
    this.#what = what;
    this.#maxWaiting = maxWaiting;
  }

  async take<T>(job: () => Promise<T>): Promise<T> {
    if (this.#waiting >= this.#maxWaiting) throw tryAgainLater(`${this.#waiting} ${this.#what} are waiting`);
    this.#waiting++;
    const result = this.#last.then(job).finally(() => this.#waiting--);
    // It must not keep the last job's result alive.
    this.#last = result.then(
      () => {},
      () => {},
    );
    return result;
  }
}
