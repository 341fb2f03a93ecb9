import type { Database, Transaction } from '../../../lib/db/database.ts';
import type { WarmWorkers } from '../affinity.ts';
import type { ExecutionTables } from '../tables.ts';
import type { JobEvent } from './events.ts';
import type { PassedJobs } from './passed-jobs.ts';
import type { QueueLength } from './queue-length.ts';

/** Sizes are in bytes and durations in milliseconds. app/config/limits.ts describes each limit. */
export interface QueueLimits {
  readonly queueTimeout: number;
  /** How long a build tool's action waits for a kind of worker that a fixed fleet lacks. */
  readonly noWorkerTimeout: number;
  readonly queueLength: number;
  /** How many times an action is tried when its workers fail. */
  readonly attempts: number;
  /** How long a worker may go without calling before it is taken to be dead. */
  readonly sessionTimeout: number;
  /** How long after an action's timeout its worker may still report a result. */
  readonly leaseGrace: number;
  /** How long an operation waits for its caller to come back after a lost connection. */
  readonly reconnectGrace: number;
  readonly operationRetention: number;
  /** The maximum number of finished jobs to keep, and the maximum total size of their responses. */
  readonly keptOperations: number;
  readonly keptResults: number;
}

/** A job store's configuration. It is plain data, because it is sent to the database thread. */
export interface JobStoreSettings {
  /** The name of the pool, which is one job queue with its workers. Several pools may share a database. */
  readonly pool: string;
  /** Identifies this process's scheduler for the pool, as the `watcher` of operations: see abandonment.ts. */
  readonly watcher: string;
  readonly limits: QueueLimits;
  readonly fixedFleet: boolean;
  /** The base URL of the link that goes into `ExecuteResponse.message`. */
  readonly browserUrl: string | undefined;
}

/** The dependencies of the job store's functions. All durable state is in `db`, so any replica can serve any call. */
export interface JobStoreDeps extends JobStoreSettings {
  readonly db: Database<ExecutionTables>;
  readonly clock: { now(): number };
  readonly queueLength: QueueLength;
  /** These two are hints for placing jobs. They are kept in memory, and losing them is harmless. */
  readonly warmWorkers: WarmWorkers;
  readonly passedJobs: PassedJobs;
  /** Sends an event to the serving thread if `tx` commits. */
  report(tx: JobStoreTx, event: JobEvent): void;
}

export type JobStoreTx = Transaction<ExecutionTables>;
