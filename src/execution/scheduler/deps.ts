import type { InstanceCache } from '../../cache/services/cache.ts';
import type { ScopeAllowances } from '../../cache/services/scope-allowances.ts';
import type { DutyCycleQueue } from '../../lib/async/duty-cycle.ts';
import type { Clock } from '../../lib/clock.ts';
import type { Database } from '../../lib/db/database.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { UnreadProperties } from '../../protocol/known-properties.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ActionLogs } from './action-logs.ts';
import type { PropertyRules } from './property-rules.ts';
import type { QueueLimits } from './store/deps.ts';
import type { JobStore } from './store/job-store.ts';

/** Sizes are in bytes and durations in milliseconds. app/config/limits.ts describes each limit. */
export interface ExecutionLimits extends QueueLimits, TreeLimits {
  readonly messageSize: number;
  /** The longest ListOperations filter. */
  readonly filterSize: number;
  readonly actionTimeout: number;
}

/** An instance's configured rules for accepting and reporting executions. */
export interface ExecutionPolicy {
  /** Maps an action's platform properties to those that a worker must offer, and rejects any that are not allowed. */
  readonly properties: PropertyRules;
  /** The platform properties that are not read as settings. The `ignored` ones are not matched either. */
  readonly unreadProperties: UnreadProperties;
  /** The programs that actions may run. An empty list allows any. */
  readonly commands: readonly string[];
  /** Whether every operation is cancelled when its caller stops waiting, and not only those of build tools. */
  readonly discardsUnwatchedJobs: boolean;
  /** The most operations in one page of ListOperations. */
  readonly maxPageSize: number;
  /** How often an operation's stream gets an update while nothing changes. */
  readonly quietUpdateMs: number;
}

/** The dependencies of the scheduler's code on the serving thread, for one instance. */
export interface SchedulerDeps {
  /** Holds all durable state, so any replica can serve any call. Its methods run in the database thread. */
  readonly store: JobStore;
  /** Runs the store's calls that may read the whole queue or all finished jobs on a client's request. */
  readonly scans: DutyCycleQueue;
  /** Delivers the notifications of topics.ts, from every replica. */
  readonly notifications: Pick<Database, 'subscribe'>;
  /** The name of the pool, which is one job queue with its workers. Several pools may share a database. */
  readonly pool: string;
  /** The instances whose jobs this pool's workers run. */
  readonly instanceNames: readonly string[];
  /** Whether no other kinds of worker are expected than those that are connected: see store/fixed-fleet.ts. */
  readonly fixedFleet: boolean;
  readonly caches: InstanceLookup<InstanceCache>;
  readonly allowances: ScopeAllowances;
  readonly logs: ActionLogs;
  readonly policy: ExecutionPolicy;
  readonly limits: ExecutionLimits;
  readonly clock: Clock;
  readonly log: Logger;
  /**
   * Aborts when the server stops. Waiting calls then fail with UNAVAILABLE, so that clients retry on another replica.
   */
  readonly stopping: AbortSignal;
}
