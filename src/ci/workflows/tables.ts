import { sql } from 'kysely';
import type { BuildTables } from '../../builds/tables.ts';
import type { Database, Transaction } from '../../lib/db/database.ts';
import { createTableBuilder, type DatabaseSchema, type Migration } from '../../lib/db/migrations.ts';
import { addLaneTables } from './lanes-migration.ts';

/*
 * The tables of workflows, which start CI runs for a repository's events. They share a database with those of builds.
 * A `repo` column holds a repository's id, and an "action" is a job in its workflow file. Times are in milliseconds
 * since the Unix epoch.
 */

/** The columns that make a row a background task. See background-tasks.ts. */
export interface TaskRow {
  id: string;
  repo: string;
  /** When the task is to run next, or `NEVER_DUE` if there is nothing to do. */
  due_at: number;
  /** When the lock of the server that is performing the task expires. */
  held_until: number;
  /** The number of consecutive failures. */
  failures: number;
  /** The last failure's message. */
  problem: string;
}

export const NEVER_DUE = Number.MAX_SAFE_INTEGER;

export interface RepoRow {
  /** The id is random, so a repository that is removed and added again inherits nothing. */
  id: string;
  /** The repository's address in a normalized form, which is unique. */
  name: string;
  /** The GitHub `owner/name` in lower case, or '' for another host. */
  slug: string;
  default_branch: string;
  /** JSON: `RepoSettings`. */
  settings: string;
  /** Encrypted JSON: `RepoCredentials`. */
  credentials: Uint8Array;
  /**
   * A random value in the key under which runs find container snapshots. Replacing or removing a secret changes it, so
   * that snapshots that may hold the secret are not resumed.
   */
  epoch: string;
}

export interface SecretRow {
  repo: string;
  name: string;
  /** The encrypted value. */
  sealed: Uint8Array;
  set_at: number;
}

/**
 * An event in a repository, such as a push. Its id is the same however often it is reported. Its task is to start the
 * runs that the event triggers.
 */
export interface RepoEventRow extends TaskRow {
  created_at: number;
  /** JSON: `WorkflowTrigger`. */
  cause: string;
  /** The result of dispatching the event, for display. */
  note: string;
}

/** A run of a workflow action. Its id is the run's id, and its task is to queue the run. */
export interface WorkflowRunRow extends TaskRow {
  created_at: number;
  action: string;
  /** The branch, or a label such as `tag v1` or `fork #7`. Runs of the same action and lane may cancel each other. */
  lane: string;
  commit_id: string;
  /** Orders the runs of a commit for its status. A newer run has a higher rank. */
  rank: number;
  /** 1 if the commit was the tip of its lane when the run was recorded. */
  is_tip: number;
  /** 1 if this run could cancel the older runs of its action and lane. Only a replica of an earlier release reads it. */
  cancels_older: number;
  /** The stage of this run, as last reported in its commit status. */
  stage: 'queued' | 'running' | 'over';
  /** JSON: `WorkflowTrigger`. */
  cause: string;
  /** JSON: `RunInitiator`, which says who started the run and in which role it acts. */
  starter: string;
  /** Why the action cannot run, or '' if it can. */
  refusal: string;
  /** Encrypted JSON: the secret values that were issued to the run. It is cleared when the run ends. */
  issued: Uint8Array;
}

/** What GitHub has been sent for one commit status. See post-status.ts. */
export interface StatusPosts {
  /** Counts from 1 the contexts that the status has had, each of which takes a limited number of posts. */
  part: number;
  /** The number of posts to the current part. */
  posts: number;
  /** The state that GitHub shows. It is '' if that is not known, or if posts are not rationed yet. */
  posted_state: string;
}

/** The desired state of a commit status. Its task is to post it to GitHub. */
export interface StatusRow extends TaskRow, StatusPosts {
  changed_at: number;
  commit_id: string;
  /** GitHub's name for one check on a commit. For a run, it is the action's name. */
  context: string;
  /** The rank of the run that set the status. */
  rank: number;
  state: 'pending' | 'success' | 'failure' | 'error';
  description: string;
  /** The path of the page on this server that the status links to. */
  path: string;
  /** Incremented by each change, so that a change during a post is detected. */
  revision: number;
}

/** The approval of one commit of a pull request from a fork. */
export interface ApprovalRow {
  repo: string;
  pull: number;
  commit_id: string;
  approver: string;
  created_at: number;
}

/** The polling state of a repository. Its id is the repository's id. */
export interface PollRow extends TaskRow {
  /** JSON: `PollState`. */
  seen: string;
}

/** The cron schedules of a repository. Its id is the repository's id. */
export interface ScheduleRow extends TaskRow {
  /** JSON: the cron expressions of all actions on the default branch. */
  crons: string;
  /** The time up to which the schedules have fired. */
  since: number;
  /** When the commit that defines `crons` was seen to be the tip. It keeps an older commit from replacing them. */
  seen_at: number;
}

/** The warnings of the workflow file on a repository's default branch. */
export interface FileWarningsRow {
  repo: string;
  /** JSON: a list of lines. */
  warnings: string;
  /** When the file's commit was seen to be the tip. It keeps an older commit from replacing the warnings. */
  seen_at: number;
}

/** A branch, a tag, a fork's pull request or a requested commit. See lanes.ts. */
export interface LaneRow {
  repo: string;
  lane: string;
  /** The lane's tip. */
  commit_id: string;
  /** When the lookup that found the tip began. It keeps an earlier lookup from replacing the tip. */
  seen_at: number;
  /** When the lane's latest run was recorded, or 0 if it has had none. */
  active_at: number;
  /** JSON: the names of the actions in the tip's workflow file. It is null if that file has not been read. */
  actions: string | null;
}

/** The task that compares a repository's lanes with its git remote. Its id is the repository's id. */
export interface LaneCheckRow extends TaskRow {
  /** When the latest check began. */
  seen_at: number;
  /** Incremented by each request for a check, so that a request during a check is detected. */
  revision: number;
}

export interface TaskTables {
  kiln_lane_checks: LaneCheckRow;
  kiln_repo_events: RepoEventRow;
  kiln_workflow_runs: WorkflowRunRow;
  kiln_statuses: StatusRow;
  kiln_polls: PollRow;
  kiln_schedules: ScheduleRow;
}

export interface WorkflowTables extends TaskTables, BuildTables {
  kiln_repos: RepoRow;
  /** The removed repositories that still have commit statuses to post. See removal.ts. */
  kiln_removed_repos: RepoRow & { removed_at: number };
  kiln_lanes: LaneRow;
  kiln_repo_secrets: SecretRow;
  kiln_approvals: ApprovalRow;
  kiln_file_warnings: FileWarningsRow;
}

export type WorkflowsDb = Database<WorkflowTables>;
export type WorkflowsTx = Transaction<WorkflowTables>;

/** Narrows a transaction to the builds' tables. Kysely's types do not accept a superset of the tables. */
export function asBuildsTx(tx: WorkflowsTx): Transaction<BuildTables> {
  return tx as unknown as Transaction<BuildTables>;
}

const createTables: Migration = async (query, dialect) => {
  // `create` takes a table's name, its primary key, and its columns by type. Column names are separated by spaces.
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

const addPostsAndWarnings: Migration = async (query, dialect) => {
  const statuses = query.schema.alterTable('kiln_statuses');
  await statuses.addColumn('part', 'bigint', (column) => column.notNull().defaultTo(1)).execute();
  await statuses.addColumn('posts', 'bigint', (column) => column.notNull().defaultTo(0)).execute();
  await statuses.addColumn('posted_state', dialect.text, (column) => column.notNull().defaultTo('')).execute();
  // Each revision was posted at most once.
  await sql`update kiln_statuses set posts = revision + 1`.execute(query);
  await createTableBuilder(query, dialect)('kiln_file_warnings', 'repo', { text: 'repo warnings', number: 'seen_at' });
};

export const WORKFLOWS_SCHEMA: DatabaseSchema = {
  name: 'workflows',
  migrations: [createTables, addPostsAndWarnings, addLaneTables],
  alteredTables: ['kiln_statuses', 'kiln_workflow_runs'],
};
