import type { InstanceCache } from '../../cache/services/cache.ts';
import type { Clock } from '../../lib/clock.ts';
import type { Database, Transaction } from '../../lib/db/database.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import type { ActionLogs } from './action-logs.ts';
import type { JobMetrics } from './job-metrics.ts';
import type { PropertyRules } from './property-rules.ts';
import type { ExecutionTables } from './tables.ts';

/** Durations are in milliseconds. config/limits.ts says what each is for. */
export interface ExecutionLimits {
  readonly messageSize: number;
  readonly filterSize: number;
  readonly actionTimeout: number;
  readonly queueTimeout: number;
  readonly queueLength: number;
  readonly attempts: number;
  readonly sessionTimeout: number;
  readonly leaseGrace: number;
  readonly operationRetention: number;
  readonly keptOperations: number;
  readonly keptResults: number;
}

export interface ExecutionPolicy {
  readonly properties: PropertyRules;
  /** If there are any, the only programs that may be run. */
  readonly commands: readonly string[];
  /** Where a response's message sends its reader. */
  readonly browserUrl: string | undefined;
  readonly maxPageSize: number;
  /** How often a stream is updated when nothing changes. */
  readonly quietUpdateMs: number;
}

/** What every part of remote execution stands on. All state that matters is in `db`. */
export interface SchedulerDeps {
  readonly db: Database<ExecutionTables>;
  /** Several pools may share a database. */
  readonly pool: string;
  /** The names of the instances whose jobs its workers take. */
  readonly instanceNames: readonly string[];
  readonly caches: InstanceLookup<InstanceCache>;
  readonly logs: ActionLogs;
  readonly metrics: JobMetrics;
  readonly policy: ExecutionPolicy;
  readonly limits: ExecutionLimits;
  readonly clock: Clock;
  readonly log: Logger;
  /** Aborts when the server stops. Calls that only wait for news then end, so that their callers go elsewhere. */
  readonly stopping: AbortSignal;
}

export type SchedulerTx = Transaction<ExecutionTables>;

export const schedulerTopics = {
  /** A job was queued. The payload is its platform. */
  queue: (pool: string): string => `queue ${pool}`,
  /** The job, or one of its operations, changed. */
  job: (id: string): string => `job ${id}`,
  /** The session lost a lease, was closed, or has a newer update. */
  session: (id: string): string => `session ${id}`,
};
