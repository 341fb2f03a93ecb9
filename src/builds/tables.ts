import { sql } from 'kysely';
import type { Database, Transaction } from '../lib/db/database.ts';
import { createTableBuilder, type DatabaseSchema, type Migration } from '../lib/db/migrations.ts';
import type { BuildOutcome, PurgeKind, RequestCounts } from './views.ts';

/* Times are milliseconds since the Unix epoch, by the server's clock. */

/** One invocation. Its events and its cache requests each make the row if the other has not. */
export interface BuildRow extends RequestCounts {
  id: string;
  /** 0 for what only holds the events of a group of invocations. */
  listed: 0 | 1;
  created_at: number;
  active_at: number;
  caller: string;
  /** The identity whose events it takes. Null until there are any. */
  publisher: string | null;
  /** When its stream of events was last known to be open. */
  heard_at: number;
  outcome: BuildOutcome | null;
  branch: string;
  /** The run that it was part of, or empty. */
  parent: string;
  /** What a search looks through, in lower case. */
  search: string;
  /** JSON: `BuildFacts`, and the names of the instances that it used. */
  facts: string;
  instances: string;
  malformed: number;
  console_bytes: number;
  event_bytes: number;
  request_bytes: number;
  /** Counts additions to its journal of requests. */
  revision: number;
  /** 1 while the journal has something that the compacted log lacks. */
  unsettled: 0 | 1;
  /** Names the compacted log, or is empty. */
  log_version: string;
}

export interface BuildStreamRow {
  /** A hash of the three ids. */
  id: string;
  build: string;
  build_id: string;
  component: number;
  invocation_id: string;
}

export interface BuildEventRow {
  build: string;
  stream: string;
  sequence: number;
  /** The `BuildEvent`, redacted. */
  data: Uint8Array;
}

export interface TargetRow {
  build: string;
  label: string;
  kind: string;
  /** A place in `TARGET_STATUSES`. */
  status: number;
  is_test: number;
  cached: number;
  started_at: number;
  duration_ms: number;
}

/** A piece of a build that is only ever read by its key: see items.ts. */
export interface ItemRow {
  build: string;
  kind: string;
  owner: string;
  name: string;
  data: Uint8Array;
}

/** An action that a build did not get from the cache. */
export interface BuildActionRow {
  build: string;
  /** Hashes: of the instance and the digest; and of what comparable actions have in common. */
  action: string;
  slot: string;
  at: number;
  branch: string;
  /** JSON: `ActionUse`. */
  data: string;
}

/** A run: see runs/. Its log and its outcome are those of the build that has its id. */
export interface RunRow {
  build: string;
  instance: string;
  /** The digest by which its job is found. */
  action: string;
  created_at: number;
  ended: 0 | 1;
  scope: string;
  key: string;
  branch: string;
  /** JSON: the `Identity` that it acts as. */
  identity: string;
  /** The encoded `RunSpec`. */
  spec: Uint8Array;
  /** Of its latest attempt. The credential is hashed. */
  runner: string;
  attempt: number;
  credential: string;
  /** JSON: see runs/progress.ts. */
  progress: string;
  /** The manifest of the snapshot that it saved, and when; or empty and 0. */
  snapshot: string;
  saved_at: number;
}

export interface BuildTables {
  kiln_runs: RunRow;
  kiln_builds: BuildRow;
  kiln_build_streams: BuildStreamRow;
  kiln_build_events: BuildEventRow;
  kiln_build_targets: TargetRow;
  kiln_build_items: ItemRow;
  kiln_build_actions: BuildActionRow;
  kiln_purges: { kind: PurgeKind; value: string; at: number; caller: string };
  kiln_traffic: { at: number; name: string; value: number };
  kiln_secrets: { name: string; value: string };
}

export type BuildsDb = Database<BuildTables>;
export type BuildsTransaction = Transaction<BuildTables>;

/** Rows in one statement, well inside either database's limit on parameters. */
export const SQL_BATCH_LIMITS = { maxCount: 200 };

/** For what nobody was promised. A crash of PostgreSQL or the machine may lose it. */
export const UNSYNCED = { sync: false };

const createTables: Migration = async (query, dialect) => {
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

export const BUILDS_SCHEMA: DatabaseSchema = { part: 'builds', migrations: [createTables] };

/** Text that came from a client, cut to `length` and fit for either database. */
export function toStorableText(text: string, length = 512): string {
  return text.slice(0, length).replaceAll('\0', '');
}
