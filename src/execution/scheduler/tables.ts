import { type ColumnDefinitionBuilder, sql } from 'kysely';
import { createTableBuilder, type DatabaseSchema, type Migration } from '../../lib/db/migrations.ts';
import type { LeaseState } from '../../protocol/proto/bots.ts';
import { ExecutionStage_Value } from '../../protocol/proto/reapi.ts';
import type { Scope } from '../../protocol/scope.ts';

/*
 * The scheduler's tables. The fields of these row types are column names, so renaming one needs a migration. Times are
 * milliseconds since the Unix epoch. Ids are version 7 UUIDs, so they sort by age.
 */

/** One execution of an action, including its retries. Any number of operations may wait for the same job. */
export interface Job {
  id: string;
  /** The queue that the job is in. Only workers of the same pool can take the job. */
  pool: string;
  instance: string;
  action_digest: string;
  /** The cache scope of the job's callers, in which its result is cached. It is null if they have none. */
  cache_scope: Scope | null;
  /** The encoded `Action`, so that a queued job does not depend on the CAS keeping it. See also scoped-jobs.ts. */
  action: Uint8Array;
  /**
   * The action digest, instance and cache scope, by which an identical request finds this job and shares it. It is null
   * while the job may not be shared.
   */
  merge_key: string | null;
  /** The properties that a worker must offer, encoded by `encodeProperties`. */
  platform: string;
  /** A job with a lower number runs sooner. */
  priority: number;
  /** The build that first requested the job, as `getFairShareKey` identifies it. */
  build: string;
  /** Jobs of one priority are leased in order of round, which makes builds take turns: see store/fair-share.ts. */
  round: number;
  /**
   * The id of the only bot (worker) that may take the job before `prefers_until`. A CI run uses it to wait for the
   * runner that is likely to have its workspace.
   */
  prefers: string | null;
  prefers_until: number | null;
  /** Names what a worker may already have of the job's tool and inputs: see affinity.ts. */
  affinity: string | null;
  /** The action's key in `kiln_action_sizes`. It is null if the action gives an estimate, or cannot be recognised. */
  history_key: string | null;
  /** The size that the action's history gave when it was queued. Both are null for the default size. */
  learned_cpus: number | null;
  learned_memory: number | null;
  timeout_ms: number;
  stage: ExecutionStage_Value;
  queued_at: number;
  started_at: number | null;
  completed_at: number | null;
  /** When the job's time in the queue, or its current lease, runs out. It is null once the job has completed. */
  due_at: number | null;
  /** The number of leases so far, including the current one. An action that was handed back does not count. */
  attempts: number;
  /** The session that holds the job's lease, and the state that its bot last reported for that lease. */
  session_id: string | null;
  lease_state: LeaseState | null;
  /** The id of the bot that holds the job, or that held it last. */
  worker: string;
  /** The encoded `ExecutedActionMetadata` that the bot last sent while running the job. */
  progress: Uint8Array | null;
  /** The names of the latest lease's log streams, as JSON. `parseLeaseLogs` reads them. */
  logs: string | null;
  /** The encoded `ExecuteResponse`. */
  response: Uint8Array | null;
  response_bytes: number;
}

/** One Execute request, with its caller and its `RequestMetadata`. */
export interface OperationRow {
  id: string;
  job_id: string;
  instance: string;
  cancelled_at: number | null;
  /**
   * The server process to which the caller last opened a stream. It is null if the operation goes on without one.
   * store/abandonment.ts explains this column and the next.
   */
  watcher: string | null;
  /** When the operation is cancelled unless its caller comes back. It stays set on one that was cancelled so. */
  abandon_at: number | null;
  caller: string;
  tool_name: string;
  tool_version: string;
  invocation_id: string;
  correlated_invocations_id: string;
  action_id: string;
  action_mnemonic: string;
  target_id: string;
  configuration_id: string;
}

/** One bot's session with the Bots service. */
export interface BotSessionRow {
  id: string;
  pool: string;
  instance: string;
  bot_id: string;
  /** The properties that the bot offers, encoded by `encodeProperties`. */
  properties: string;
  /** The number of leases that the bot can hold at once. */
  capacity: number;
  /**
   * Whether the server holds the bot's updates open (long-polls) even while the bot runs actions. It is 1 for Kiln's
   * workers. Other bots' updates are held only while they are idle.
   */
  holds: 0 | 1;
  /** The number of updates received. A long poll that sees it increase has been superseded, and returns. */
  turn: number;
  expires_at: number;
  /** A closed session's row is kept for one more session timeout, so that its bot can be told why it was closed. */
  closed_reason: string | null;
  /** It is 1 while the bot has a row in `kiln_drains`. */
  drained: 0 | 1;
}

/** A worker that an admin has drained: see store/drains.ts. */
export interface DrainRow {
  pool: string;
  bot_id: string;
  drained_by: string;
  drained_at: number;
}

/** The size that an action needed when it last ran: see store/size-history.ts. */
export interface ActionSizeRow {
  pool: string;
  history_key: string;
  cpus: number;
  memory: number;
  learned_at: number;
}

/** One server process that serves a pool. Its row expires when it stops. */
export interface WatcherRow {
  id: string;
  pool: string;
  expires_at: number;
}

export interface ExecutionTables {
  kiln_jobs: Job;
  kiln_operations: OperationRow;
  kiln_sessions: BotSessionRow;
  kiln_watchers: WatcherRow;
  kiln_drains: DrainRow;
  kiln_action_sizes: ActionSizeRow;
}

/** The stage is a literal, because a database uses a partial index only if the query visibly implies its condition. */
export const IS_QUEUED = sql<boolean>`stage = ${sql.lit(ExecutionStage_Value.QUEUED)}`;

const notNull = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull();
const primaryKey = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull().primaryKey();

/** `bytes` and `text` are the column types to use in this database, which is SQLite or PostgreSQL. */
const createTables: Migration = async (query, { bytes, text }) => {
  await query.schema
    .createTable('kiln_jobs')
    .addColumn('id', text, primaryKey)
    .addColumn('pool', text, notNull)
    .addColumn('instance', text, notNull)
    .addColumn('action_digest', text, notNull)
    .addColumn('merge_key', text)
    .addColumn('platform', text, notNull)
    .addColumn('priority', 'integer', notNull)
    .addColumn('build', text, notNull)
    .addColumn('round', 'bigint', notNull)
    .addColumn('timeout_ms', 'bigint', notNull)
    .addColumn('stage', 'integer', notNull)
    .addColumn('queued_at', 'bigint', notNull)
    .addColumn('started_at', 'bigint')
    .addColumn('completed_at', 'bigint')
    .addColumn('due_at', 'bigint')
    .addColumn('attempts', 'integer', notNull)
    .addColumn('session_id', text)
    .addColumn('lease_state', 'integer')
    .addColumn('worker', text, notNull)
    .addColumn('response_bytes', 'integer', notNull)
    .addColumn('action', bytes, notNull)
    .addColumn('progress', bytes)
    .addColumn('response', bytes)
    .execute();
  await query.schema
    .createTable('kiln_operations')
    .addColumn('id', text, primaryKey)
    .addColumn('job_id', text, (column) => column.notNull().references('kiln_jobs.id').onDelete('cascade'))
    .addColumn('instance', text, notNull)
    .addColumn('cancelled_at', 'bigint')
    .addColumn('caller', text, notNull)
    .addColumn('tool_name', text, notNull)
    .addColumn('tool_version', text, notNull)
    .addColumn('invocation_id', text, notNull)
    .addColumn('correlated_invocations_id', text, notNull)
    .addColumn('action_id', text, notNull)
    .addColumn('action_mnemonic', text, notNull)
    .addColumn('target_id', text, notNull)
    .addColumn('configuration_id', text, notNull)
    .execute();
  await query.schema
    .createTable('kiln_sessions')
    .addColumn('id', text, primaryKey)
    .addColumn('pool', text, notNull)
    .addColumn('instance', text, notNull)
    .addColumn('bot_id', text, notNull)
    .addColumn('properties', text, notNull)
    .addColumn('capacity', 'integer', notNull)
    .addColumn('holds', 'integer', notNull)
    .addColumn('turn', 'bigint', notNull)
    .addColumn('expires_at', 'bigint', notNull)
    .addColumn('closed_reason', text)
    .execute();
  // Finished jobs far outnumber the rest, so partial indexes keep the two apart. Stage 2 is QUEUED.
  for (const index of [
    sql`create index kiln_jobs_queue on kiln_jobs (pool, platform, priority, round, id) where stage = 2`,
    sql`create index kiln_jobs_build on kiln_jobs (build, pool, platform, priority, round) where stage = 2`,
    sql`create index kiln_jobs_due on kiln_jobs (due_at) where due_at is not null`,
    sql`create index kiln_jobs_session on kiln_jobs (session_id) where session_id is not null`,
    sql`create index kiln_jobs_completed on kiln_jobs (pool, completed_at, response_bytes) where completed_at is not null`,
    sql`create index kiln_jobs_age on kiln_jobs (queued_at)`,
    sql`create unique index kiln_jobs_merge on kiln_jobs (merge_key) where merge_key is not null`,
    sql`create index kiln_operations_job on kiln_operations (job_id)`,
    sql`create index kiln_operations_invocation on kiln_operations (invocation_id)`,
    sql`create index kiln_sessions_bot on kiln_sessions (bot_id)`,
  ]) {
    await index.execute(query);
  }
};

const addLogs: Migration = (query) => query.schema.alterTable('kiln_jobs').addColumn('logs', 'text').execute();

const addPreference: Migration = async (query, { text }) => {
  await query.schema.alterTable('kiln_jobs').addColumn('prefers', text).execute();
  await query.schema.alterTable('kiln_jobs').addColumn('prefers_until', 'bigint').execute();
};

const addAbandonment: Migration = async (query, dialect) => {
  await query.schema.alterTable('kiln_operations').addColumn('watcher', dialect.text).execute();
  await query.schema.alterTable('kiln_operations').addColumn('abandon_at', 'bigint').execute();
  await sql`create index kiln_operations_abandon on kiln_operations (abandon_at)
    where abandon_at is not null and cancelled_at is null`.execute(query);
  await createTableBuilder(query, dialect)('kiln_watchers', 'id', { text: 'id pool', number: 'expires_at' });
};

const addPlacement: Migration = async (query, dialect) => {
  const createTable = createTableBuilder(query, dialect);
  await createTable('kiln_drains', 'pool bot_id', { text: 'pool bot_id drained_by', number: 'drained_at' });
  await query.schema
    .alterTable('kiln_sessions')
    .addColumn('drained', 'integer', (column) => column.notNull().defaultTo(0))
    .execute();
  await createTable('kiln_action_sizes', 'pool history_key', {
    text: 'pool history_key',
    number: 'cpus memory learned_at',
  });
  await sql`create index kiln_action_sizes_age on kiln_action_sizes (pool, learned_at)`.execute(query);
  await query.schema.alterTable('kiln_jobs').addColumn('affinity', dialect.text).execute();
  await query.schema.alterTable('kiln_jobs').addColumn('history_key', dialect.text).execute();
  await query.schema.alterTable('kiln_jobs').addColumn('learned_cpus', 'integer').execute();
  await query.schema.alterTable('kiln_jobs').addColumn('learned_memory', 'bigint').execute();
};

const addCacheScope: Migration = (query, { text }) =>
  query.schema.alterTable('kiln_jobs').addColumn('cache_scope', text).execute();

export const EXECUTION_SCHEMA: DatabaseSchema = {
  name: 'execution',
  migrations: [createTables, addLogs, addPreference, addAbandonment, addPlacement, addCacheScope],
  alteredTables: ['kiln_sessions', 'kiln_jobs', 'kiln_operations'],
};
