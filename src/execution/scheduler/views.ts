/*
 * The JSON that the HTTP API returns for a pool, which is one job queue with its workers. The web UI imports these
 * types, so this file must import nothing.
 */

/** A queued or running job. */
export interface JobView {
  /** The id of one of the operations (Execute requests) that wait for the job. It is the viewer's, if any is. */
  readonly operation: string;
  readonly instance: string;
  /** The action's digest, as `HASH/SIZE`. */
  readonly action: string;
  /** The invocation id of the build that requested the job. */
  readonly build: string;
  readonly target: string;
  readonly mnemonic: string;
  /** True if the determinism audit is running the action again, and no client waits for it. */
  readonly isAudit: boolean;
  /** True for a CI run. Its id is then `build`, and its action is only a placeholder. */
  readonly isRun: boolean;
  /** When the job was leased or, if it is still waiting, when it was queued, in milliseconds since the Unix epoch. */
  readonly since: number;
  /** Why a queued job is waiting, or the name of the worker that is running it. */
  readonly detail: string;
  /** The number of operations that wait for the job, and how many of them are the viewer's. */
  readonly requests: number;
  readonly ownRequests: number;
}

/** Who drained a worker, and when, in milliseconds since the Unix epoch. */
export interface DrainView {
  readonly by: string;
  readonly at: number;
}

/** A connected worker. */
export interface WorkerView {
  readonly id: string;
  /** True for a runner, which takes CI runs and no actions. */
  readonly isRunner: boolean;
  /** The worker's platform properties, each as `NAME=VALUE`. */
  readonly properties: string[];
  readonly slots: number;
  /** The number of jobs that the worker is running. */
  readonly busy: number;
  /** It is present while the worker is drained, which means that it takes no new jobs. */
  readonly drain?: DrainView;
}

/** A snapshot of a pool's queue and workers. */
export interface PoolView<Job = JobView> {
  readonly name: string;
  readonly queuedCount: number;
  readonly runningCount: number;
  /** The total slots of the workers that are not drained. A job takes at least one. */
  readonly slots: number;
  /** The share of CI runs and of their runners in the three figures above. */
  readonly runs: { readonly queuedCount: number; readonly runningCount: number; readonly slots: number };
  /** These two lists hold only the first jobs in queue order, and so may be shorter than the counts. */
  readonly queued: Job[];
  readonly running: Job[];
  readonly workers: WorkerView[];
  /** The drained workers that are not connected, starting with the latest. */
  readonly absentDrained: { readonly id: string; readonly drain: DrainView }[];
}
