import { sql } from 'kysely';
import type { BuildTables } from '../../builds/tables.ts';
import type { Database, Transaction } from '../../lib/db/database.ts';
import { createTableBuilder, type DatabaseSchema, type Migration } from '../../lib/db/migrations.ts';

/* These share a database with the builds' tables. `repo` is a repository's id, and times are as in those. */

/** A row that stands for work to do: see chores.ts. */
export interface TaskRow {
  id: string;
  repo: string;
  /** `NEVER` while there is nothing to do. */
  due_at: number;
  held_until: number;
  /** The failures since it last succeeded, and the last of them. */
  failures: number;
  problem: string;
}

export const NEVER_DUE = Number.MAX_SAFE_INTEGER;

export interface RepoRow {
  /** Random, so that one which is added again shares nothing with its former self. */
  id: string;
  name: string;
  /** On GitHub, `owner/name` in lower case. */
  slug: string;
  default_branch: string;
  /** JSON: `RepoSettings`. */
  settings: string;
  /** Sealed JSON: `RepoCredentials`. */
  credentials: Uint8Array;
  /** Changes when a secret is replaced or removed, which puts the snapshots that may hold it out of use. */
  epoch: string;
}

export interface SecretRow {
  repo: string;
  name: string;
  sealed: Uint8Array;
  set_at: number;
}

/** Something that happened in a repository. Its id is the same however often it is reported. */
export interface RepoEventRow extends TaskRow {
  created_at: number;
  /** JSON: `Trigger`. */
  cause: string;
  /** What came of it. */
  note: string;
}

/** A run of an action, under the run's id. Its chore is to queue it. */
export interface WorkflowRunRow extends TaskRow {
  created_at: number;
  action: string;
  /** A branch, or what stands for one. Runs of one action and lane may cancel each other. */
  lane: string;
  commit_id: string;
  /** The greater is the newer. */
  rank: number;
  is_tip: number;
  cancels_older: number;
  /** The last that its commit status was told of. */
  stage: 'queued' | 'running' | 'over';
  /** JSON: its `Trigger` and its `Starter`. */
  cause: string;
  starter: string;
  /** Why it cannot run, or empty. */
  refusal: string;
  /** Sealed JSON: the values of the secrets that it was given, until it is over. */
  issued: Uint8Array;
}

/** What a commit's status should be. Its chore is to tell GitHub. */
export interface StatusRow extends TaskRow {
  changed_at: number;
  commit_id: string;
  context: string;
  /** Of the run that it speaks for. */
  rank: number;
  state: 'pending' | 'success' | 'failure' | 'error';
  description: string;
  /** Of its page on this server. */
  path: string;
  revision: number;
}

export interface ApprovalRow {
  repo: string;
  pull: number;
  commit_id: string;
  approver: string;
  created_at: number;
}

/** Each of these has the id of its repository. */
export interface PollRow extends TaskRow {
  /** JSON: `Seen`. */
  seen: string;
}

export interface ScheduleRow extends TaskRow {
  /** JSON: all of the default branch's crons. They have fired up to `since`. */
  crons: string;
  since: number;
  /** When the commit that has them was the tip. */
  seen_at: number;
}

export interface TaskTables {
  kiln_repo_events: RepoEventRow;
  kiln_workflow_runs: WorkflowRunRow;
  kiln_statuses: StatusRow;
  kiln_polls: PollRow;
  kiln_schedules: ScheduleRow;
}

export interface WorkflowTables extends TaskTables, BuildTables {
  kiln_repos: RepoRow;
  kiln_repo_secrets: SecretRow;
  kiln_approvals: ApprovalRow;
}

export type WorkflowsDb = Database<WorkflowTables>;
export type WorkflowsTx = Transaction<WorkflowTables>;

/** Kysely's types do not see that more tables will do for fewer. */
export function asBuildsTx(tx: WorkflowsTx): Transaction<BuildTables> {
  return tx as unknown as Transaction<BuildTables>;
}

const createTables: Migration = async (query, dialect) => {
  const create = createTableBuilder(query, dialect);
  await create('kiln_repos', 'id', { text: 'id name slug default_branch settings epoch', bytes: 'credentials' });
  await create('kiln_repo_secrets', 'repo name', { text: 'repo name', number: 'set_at', bytes: 'sealed' });
  await create('kiln_approvals', 'repo pull commit_id', { text: 'repo commit_id approver', number: 'pull created_at' });
  const taskTables = {
    kiln_repo_events: { text: 'cause note', number: 'created_at' },
    kiln_workflow_runs: {
      text: 'action lane commit_id stage cause starter refusal',
      number: 'created_at rank is_tip cancels_older',
      bytes: 'issued',
    },
    kiln_statuses: { text: 'commit_id context state description path', number: 'changed_at rank revision' },
    kiln_polls: { text: 'seen', number: '' },
    kiln_schedules: { text: 'crons', number: 'since seen_at' },
  };
  for (const [name, columns] of Object.entries(taskTables)) {
    await create(name, 'id', {
      ...columns,
      text: `id repo problem ${columns.text}`,
      number: `due_at held_until failures ${columns.number}`,
    });
    await query.schema.createIndex(`${name}_due`).on(name).column('due_at').execute();
  }
  for (const index of [
    sql`create unique index kiln_repos_name on kiln_repos (name)`,
    sql`create index kiln_repo_events_age on kiln_repo_events (repo, created_at)`,
    sql`create index kiln_workflow_runs_age on kiln_workflow_runs (repo, created_at, id)`,
    sql`create index kiln_workflow_runs_lane on kiln_workflow_runs (repo, lane, action, rank)`,
    sql`create index kiln_workflow_runs_commit on kiln_workflow_runs (repo, commit_id)`,
    sql`create index kiln_workflow_runs_open on kiln_workflow_runs (created_at) where stage != 'over'`,
  ]) {
    await index.execute(query);
  }
};

export const WORKFLOWS_SCHEMA: DatabaseSchema = { part: 'workflows', migrations: [createTables] };
