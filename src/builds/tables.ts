import { sql } from 'kysely';
import type { Database, Transaction } from '../lib/db/database.ts';
import { createTableBuilder, type DatabaseSchema, type Migration } from '../lib/db/migrations.ts';
import { addAnalysisColumns, addSummaryColumn } from './analysis/migration.ts';
import { type AuditTables, addAuditTables } from './audit/tables.ts';
import { addConsoleTailsTable, type ConsoleTailRow } from './events/console-tails-table.ts';
import { addFailedStepColumn } from './failures/migration.ts';
import { addHistoryColumns } from './history/migration.ts';
import type { FilterColumns } from './list/filter-columns.ts';
import { addFilterColumns } from './list/migration.ts';
import { addPurgeRecords, type PurgeTables } from './purges/tables.ts';
import { addQueueWaitsColumn, addTimeTotals } from './requests/migration.ts';
import { addBytesIndex } from './retention-migration.ts';
import { addRunQueueColumns } from './run-queue-migration.ts';
import { addRunReasonColumns, addSnapshotKindColumn } from './runs-migration.ts';
import { addCacheScopeColumns, type StoredScope } from './scopes.ts';
import { addBuildCausesTable, type BuildCausesRow } from './team-causes/migration.ts';
import { addTestTables, type TestTables } from './tests/tables.ts';
import { addTrendTables, type TrendTables } from './trends/tables.ts';
import type { BuildOutcome, RequestCounts } from './views.ts';

/* The tables of the builds database. Times are milliseconds since the Unix epoch. */

/** The columns that sum a build's cache requests. `RequestCounts` describes them. */
export interface RequestTotals extends Omit<RequestCounts, 'savedMs' | 'queuedMs'> {
  saved_ms: number;
  queued_ms: number;
  /** The number of waits that `queued_ms` sums. Unlike `executions`, it includes calls that were cancelled or failed. */
  queue_waits: number;
}

/** One invocation. Its first event or its first cache request creates the row. Times are by the server's clock. */
export interface BuildRow extends FilterColumns, RequestTotals {
  id: string;
  /**
   * This is 1 if the build is shown to users. It is 0 for a row that only holds the events of a group of invocations,
   * or that is being removed.
   */
  listed: 0 | 1;
  created_at: number;
  /** When an event or a cache request of the build was last stored. */
  active_at: number;
  /** The name of the identity whose event or request created the row. */
  caller: string;
  /** The cache scope of that identity. See scopes.ts. */
  cache_scope?: StoredScope;
  /** The only identity that may publish the build's events. It is null until the first event. */
  publisher: string | null;
  /** When the build's event stream was last seen open, or a value from events/disconnection.ts if it has broken. */
  heard_at: number;
  outcome: BuildOutcome | null;
  /** When a CI run last entered the queue. It is 0 once a runner has begun the run, and for any other build. */
  queued_since: number;
  /** The total of a CI run's earlier waits in the queue, each of which ended when a runner began the run. */
  waited_ms: number;
  branch: string;
  /** The host and the directory that the build ran in, or empty if they are unknown. */
  workspace: string;
  /** The build's user or, if it names none, its caller. */
  author: string;
  source_commit: string;
  /** The id of the CI run that started the build, or empty. */
  parent: string;
  /** The text that searches match against, in lower case. */
  search: string;
  /** What is known of the build as a whole, such as its user and its command: a `BuildFacts`, as JSON. */
  facts: string;
  /** The names of the instances that the build used, as a JSON array. */
  instances: string;
  /** The number of events that could not be decoded. */
  malformed: number;
  /** The length of the stored console log. */
  console_bytes: number;
  /** An estimate of the space that the build's events, and the items made from them, take. */
  event_bytes: number;
  /** The space that the build's request log takes, with its journal. */
  request_bytes: number;
  /** This number increases with each flush of the build's requests. */
  revision: number;
  /** The `revision` up to which the build's actions are in `kiln_build_actions`. */
  indexed_revision: number;
  /**
   * This is 1 while the build needs compaction. Its cache requests are first written to a journal, and compaction then
   * merges them into one compressed log.
   */
  unsettled: 0 | 1;
  /** The id of the current compacted log, or empty if there is none. */
  log_version: string;
  /** This is 1 from the build's compaction until it has been explained in the background. */
  unexplained: 0 | 1;
  /** The `active_at` that the build had when its tests, profile and totals were last recorded. */
  summarized_at: number;
  /** How often the build's next background step has been started without success. See analysis/backlog.ts. */
  attempts: number;
  /** That step is not started before this time, because a replica is working on it or it has just failed. */
  due_at: number;
}

/** One stream of the Build Event Service. A build may have several. */
export interface BuildStreamRow {
  /** A hash of `build_id`, `component` and `invocation_id`. */
  id: string;
  /** The id of the `BuildRow` that the stream belongs to. */
  build: string;
  /** This and the next two fields are those of the protocol's `StreamId`. */
  build_id: string;
  component: number;
  invocation_id: string;
}

export interface BuildEventRow {
  build: string;
  /** The id of the `BuildStreamRow`. */
  stream: string;
  sequence: number;
  /** The `BuildEvent`, redacted and encoded. Of a large one, this is the first part. See events/event-parts.ts. */
  data: Uint8Array;
}

export interface TargetRow {
  build: string;
  label: string;
  /** The kind of rule, such as `cc_library`. */
  kind: string;
  /** An index into `TARGET_STATUSES` in targets.ts. */
  status: number;
  is_test: number;
  /** This is 1 for a test whose runs were all cache hits. */
  cached: number;
  /** For a test, the start of its latest run and the duration of its longest. They are 0 for other targets. */
  started_at: number;
  duration_ms: number;
  /** For a target that failed, a value of `FAILED_STEP` in targets.ts. It is 0 if that was not recorded. */
  failed_step: number;
}

/** A part of a build that is only read by its key, such as a test run or a piece of the console log. See items.ts. */
export interface ItemRow {
  build: string;
  kind: string;
  /** The label of the target that the item belongs to, or empty if it belongs to the whole build. */
  owner: string;
  name: string;
  data: Uint8Array;
}

/** An action that a build did not get from the cache, or a hit of which no other build has a recent row. */
export interface BuildActionRow {
  build: string;
  /** A hash of the instance name and the action digest. */
  action: string;
  /** A hash of what all versions of the action have in common. See history/keys.ts. */
  slot: string;
  /** When the build first made a request about the action. */
  at: number;
  branch: string;
  /** The build's cache scope. */
  cache_scope: StoredScope;
  /** This is 1 if the build's execution log describes the action. */
  is_logged: 0 | 1;
  /** The `ActionSummary`, as JSON. */
  data: string;
}

/** A file that an action of `kiln_build_actions` produced. It leads from a changed input to the action that made it. */
export interface BuildOutputRow extends Pick<BuildActionRow, 'build' | 'action' | 'at'> {
  /** The start of the hash of the file's contents. */
  hash: string;
  /** The last segment of the file's path. */
  name: string;
}

/** A CI run, which ci/runs manages. Its log and its outcome are those of the build with the same id. */
export interface RunRow {
  build: string;
  instance: string;
  /** The action digest by which the run's job is found in the scheduler. */
  action: string;
  created_at: number;
  ended: 0 | 1;
  /**
   * A hash of the instance, the repository and the owner. A run may resume a snapshot, which is the saved workspace of
   * an earlier run, only if both runs have the same scope.
   */
  scope: string;
  /** A hash of the scope and the platform. By default a run resumes a snapshot that has the same key. */
  key: string;
  branch: string;
  /** The `Identity` that the run acts as, as JSON. */
  identity: string;
  /** The encoded `RunSpec`. */
  spec: Uint8Array;
  /** The runner of the latest attempt. */
  runner: string;
  attempt: number;
  /** A hash of the latest attempt's credential. */
  credential: string;
  /** The run's progress, as JSON. See ci/runs/progress.ts. */
  progress: string;
  /** The manifest of the snapshot that the run saved, or empty if it saved none. */
  snapshot: string;
  /** The kind of snapshot that the latest attempt's runner saves: `vm`, or empty for a container's. */
  snapshot_kind: string;
  /** When the snapshot was saved, or 0. */
  saved_at: number;
  /** The id of the run that this one repeats, if it was started by Run again. */
  rerun_of: string | null;
  /** Identifies the request in the web UI that started the run. See ci/runs/repeated-requests.ts. */
  request_key: string | null;
  /** Why the run is to be cancelled, or was: a `RunCancellation`, as JSON. */
  cancellation: string | null;
}

export interface BuildTables extends AuditTables, TrendTables, PurgeTables, TestTables {
  kiln_runs: RunRow;
  kiln_builds: BuildRow;
  kiln_build_streams: BuildStreamRow;
  kiln_build_events: BuildEventRow;
  kiln_console_tails: ConsoleTailRow;
  kiln_build_targets: TargetRow;
  kiln_build_items: ItemRow;
  kiln_build_actions: BuildActionRow;
  kiln_build_outputs: BuildOutputRow;
  kiln_build_causes: BuildCausesRow;
  /** The history of the cache's hit and eviction counts. See traffic.ts. */
  kiln_traffic: { at: number; name: string; value: number };
  /** The server's own keys, such as the one that encrypts the web UI's cookies. */
  kiln_secrets: { name: string; value: string };
}

export type BuildsDb = Database<BuildTables>;
export type BuildsTransaction = Transaction<BuildTables>;

/** This many rows in one statement stay well within both SQLite's and PostgreSQL's limits on parameters. */
export const SQL_BATCH_LIMITS = { maxCount: 200 };

/**
 * Options for a transaction whose commit does not wait for the disk, because no client was promised its durability. A
 * crash of PostgreSQL or the host may lose it.
 */
export const UNSYNCED = { sync: false };

const createTables: Migration = async (query, dialect) => {
  // The arguments are the table's name, the columns of its primary key, and all of its columns by type.
  const create = createTableBuilder(query, dialect);
  await create('kiln_builds', 'id', {
    text: 'id caller branch parent search facts instances log_version',
    number: `listed created_at active_at heard_at malformed console_bytes event_bytes request_bytes revision unsettled
      requests hits misses executions uploaded downloaded dropped`,
    optional: 'publisher outcome',
  });
  await create('kiln_build_streams', 'build id', { text: 'build id build_id invocation_id', number: 'component' });
  await create('kiln_build_events', 'build stream sequence', {
    text: 'build stream',
    number: 'sequence',
    bytes: 'data',
  });
  await create('kiln_build_targets', 'build label', {
    text: 'build label kind',
    number: 'status is_test cached started_at duration_ms',
  });
  await create('kiln_build_items', 'build kind owner name', { text: 'build kind owner name', bytes: 'data' });
  await create('kiln_build_actions', 'build action', { text: 'build action slot branch data', number: 'at' });
  await create('kiln_runs', 'build', {
    text: 'build instance action scope key branch identity runner credential progress snapshot',
    number: 'created_at ended attempt saved_at',
    bytes: 'spec',
  });
  await create('kiln_purges', 'kind value', { text: 'kind value caller', number: 'at' });
  await create('kiln_traffic', 'at name', { text: 'name', number: 'at value' });
  await create('kiln_secrets', 'name', { text: 'name value' });
  for (const index of [
    sql`create index kiln_builds_age on kiln_builds (created_at, id)`,
    sql`create index kiln_builds_branch on kiln_builds (branch, created_at)`,
    sql`create index kiln_builds_parent on kiln_builds (parent, created_at)`,
    sql`create index kiln_runs_branch on kiln_runs (key, branch, created_at)`,
    sql`create index kiln_runs_open on kiln_runs (ended, created_at)`,
    sql`create index kiln_builds_unsettled on kiln_builds (active_at) where unsettled = 1`,
    sql`create index kiln_build_targets_status on kiln_build_targets (build, status, label, is_test)`,
    sql`create index kiln_build_actions_action on kiln_build_actions (action, at)`,
    sql`create index kiln_build_actions_slot on kiln_build_actions (slot, at)`,
  ]) {
    await index.execute(query);
  }
};

export const BUILDS_SCHEMA: DatabaseSchema = {
  name: 'builds',
  migrations: [
    createTables,
    addHistoryColumns,
    addBuildCausesTable,
    addAnalysisColumns,
    addAuditTables,
    addPurgeRecords,
    addSummaryColumn,
    addTimeTotals,
    addBytesIndex,
    addFilterColumns,
    addConsoleTailsTable,
    addTrendTables,
    addTestTables,
    addFailedStepColumn,
    addQueueWaitsColumn,
    addRunQueueColumns,
    addRunReasonColumns,
    addSnapshotKindColumn,
    addCacheScopeColumns,
  ],
  alteredTables: ['kiln_builds', 'kiln_build_actions', 'kiln_build_targets', 'kiln_purges', 'kiln_runs'],
};

/** Truncates a client's text to `length`, and removes NUL characters, which PostgreSQL rejects. */
export function toStorableText(text: string, length = 512): string {
  return text.slice(0, length).replaceAll('\0', '');
}
