import type { InstanceCache } from '../../cache/services/cache.ts';
import type { Clock } from '../../lib/clock.ts';
import type { Database, Transaction } from '../../lib/db/database.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { ActionLogs } from './action-logs.ts';
import type { JobMetrics } from './job-metrics.ts';
import type { PropertyRules } from './property-rules.ts';
import type { ExecutionTables } from './tables.ts';

/** Sizes are in bytes and durations in milliseconds. app/config/limits.ts describes each limit. */
export interface ExecutionLimits {
  readonly messageSize: number;
  /** The longest ListOperations filter. */
  readonly filterSize: number;
  readonly actionTimeout: number;
  readonly queueTimeout: number;
  readonly queueLength: number;
  /** How many times an action is tried when its workers fail. */
  readonly attempts: number;
  /** How long a worker may go without calling before it is taken to be dead. */
  readonly sessionTimeout: number;
  /** How long after an action's timeout its worker may still report a result. */
  readonly leaseGrace: number;
  readonly operationRetention: number;
  /** The maximum number of finished jobs to keep, and the maximum total size of their responses. */
  readonly keptOperations: number;
  readonly keptResults: number;
}

/** An instance's configured rules for accepting and reporting executions. */
export interface ExecutionPolicy {
  /** Maps an action's platform properties to those that a worker must offer, and rejects any that are not allowed. */
  readonly properties: PropertyRules;
  /** The programs that actions may run. An empty list allows any. */
  readonly commands: readonly string[];
  /** The base URL of the link that goes into `ExecuteResponse.message`. */
  readonly browserUrl: string | undefined;
  /** The most operations in one page of ListOperations. */
  readonly maxPageSize: number;
  /** How often an operation's stream gets an update while nothing changes. */
  readonly quietUpdateMs: number;
}

/** The dependencies of every scheduler function. All durable state is in `db`, so any replica can serve any call. */
export interface SchedulerDeps {
  readonly db: Database<ExecutionTables>;
  /** The name of the pool, which is one job queue with its workers. Several pools may share a database. */
  readonly pool: string;
  /** The instances whose jobs this pool's workers run. */
  readonly instanceNames: readonly string[];
  readonly caches: InstanceLookup<InstanceCache>;
  readonly logs: ActionLogs;
  readonly metrics: JobMetrics;
  readonly policy: ExecutionPolicy;
  readonly limits: ExecutionLimits;
  readonly clock: Clock;
  readonly log: Logger;
  /**
   * Aborts when the server stops. Waiting calls then fail with UNAVAILABLE, so that clients retry on another replica.
   */
  readonly stopping: AbortSignal;
}

export type SchedulerTx = Transaction<ExecutionTables>;

/** The database notification topics. All replicas that share a database must agree on these names. */
export const schedulerTopics = {
  /** A job was queued. The payload is its platform, or is empty to wake every idle bot (worker). */
  queue: (pool: string): string => `queue ${pool}`,
  /** The job changed, or one of the operations (Execute requests) that wait for it did. */
  job: (id: string): string => `job ${id}`,
  /** A bot's session lost a lease, was closed, or received a newer UpdateBotSession call. */
  session: (id: string): string => `session ${id}`,
};
