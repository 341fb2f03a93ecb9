import pLimit from 'p-limit';

export interface QueueLimit {
  /** The most jobs that the queue holds, counting the one that is running. */
  readonly maxJobs: number;
  /** Creates the error with which a job is refused when the queue is full. */
  readonly createError: (jobs: number) => Error;
}

/** Runs jobs one at a time, in order, and refuses a job when it is full. It keeps heavy jobs' memory from adding up. */
export class SerialQueue {
  readonly #limit: QueueLimit | undefined;
  readonly #queue = pLimit(1);

  constructor(limit?: QueueLimit) {
    this.#limit = limit;
  }

  async run<T>(job: () => Promise<T>): Promise<T> {
    const jobs = this.#queue.activeCount + this.#queue.pendingCount;
    if (this.#limit && jobs >= this.#limit.maxJobs) throw this.#limit.createError(jobs);
    return this.#queue(job);
  }
}
