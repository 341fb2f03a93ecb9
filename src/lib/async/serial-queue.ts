export interface QueueLimit {
  /** The most jobs that the queue holds, counting the one that runs. */
  readonly maxJobs: number;
  /** Makes the error with which a job is refused when the queue is full. */
  readonly createError: (jobs: number) => Error;
}

/** Runs heavy jobs one at a time, so that their memory does not add up. Past the limit, a job is refused. */
export class SerialQueue {
  readonly #limit: QueueLimit | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  constructor(limit?: QueueLimit) {
    this.#limit = limit;
  }

  async run<T>(job: () => Promise<T>): Promise<T> {
    if (this.#limit && this.#waiting >= this.#limit.maxJobs) throw this.#limit.createError(this.#waiting);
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
