/*
 * The JSON that the HTTP API returns for a pool, which is one job queue with its workers. The web UI imports these
 * types, so this file must import nothing.
 */

/** A queued or running job. */
export interface JobView {
  /** The id of one of the operations (Execute requests) that wait for the job. */
  readonly operation: string;
  readonly instance: string;
  /** The action's digest, as `HASH/SIZE`. */
  readonly action: string;
  /** The invocation id of the build that requested the job. */
  readonly build: string;
  readonly target: string;
  readonly mnemonic: string;
  /** When the job was leased or, if it is still waiting, when it was queued, in milliseconds since the Unix epoch. */
  readonly since: number;
  /** Why a queued job is waiting, or the name of the worker that is running it. */
  readonly detail: string;
}

/** A snapshot of a pool's queue and workers. */
export interface PoolView {
  readonly name: string;
  readonly queuedCount: number;
  readonly runningCount: number;
  /** The total of the workers' slots. A job takes at least one. */
  readonly slots: number;
  /** These two lists hold only the first jobs in queue order, and so may be shorter than the counts. */
  readonly queued: JobView[];
  readonly running: JobView[];
  readonly workers: {
    readonly id: string;
    /** The worker's platform properties, each as `NAME=VALUE`. */
    readonly properties: string[];
    readonly slots: number;
    /** The number of jobs that the worker is running. */
    readonly busy: number;
  }[];
}
