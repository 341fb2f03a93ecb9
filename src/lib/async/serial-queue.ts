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

  /** The number of jobs that are running or waiting. */
  get size(): number {
    return this.#queue.activeCount + this.#queue.pendingCount;
  }

  async run<T>(job: () => Promise<T>): Promise<T> {
    if (this.#limit && this.size >= this.#limit.maxJobs) throw this.#limit.createError(this.size);
    return this.#queue(job);
  }
}
