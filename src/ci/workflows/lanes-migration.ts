import { sql } from 'kysely';
import { createTableBuilder, type Migration } from '../../lib/db/migrations.ts';

/** Adds the tables of lanes' tips and of removed repositories, and the indexes that find the runs of a tip. */
export const addLaneTables: Migration = async (query, dialect) => {
  const create = createTableBuilder(query, dialect);
  await create('kiln_lanes', 'repo lane', {
    text: 'repo lane commit_id',
    number: 'seen_at active_at',
    optional: 'actions',
  });
  await create('kiln_lane_checks', 'id', {
    text: 'id repo problem',
    number: 'due_at held_until failures seen_at revision',
  });
  await create('kiln_removed_repos', 'id', {
    text: 'id name slug default_branch settings epoch',
    number: 'removed_at',
    bytes: 'credentials',
  });
  for (const statement of [
    sql`create index kiln_lanes_seen on kiln_lanes (repo, seen_at)`,
    sql`create index kiln_lanes_active on kiln_lanes (repo, active_at)`,
    sql`create index kiln_lane_checks_due on kiln_lane_checks (due_at)`,
    sql`drop index kiln_workflow_runs_lane`,
    sql`drop index kiln_workflow_runs_commit`,
    sql`create index kiln_workflow_runs_tip on kiln_workflow_runs (repo, lane, commit_id, action, rank)`,
    sql`create index kiln_workflow_runs_lane_age on kiln_workflow_runs (repo, lane, created_at, id)`,
    sql`create index kiln_workflow_runs_status on kiln_workflow_runs (repo, commit_id, action, rank)`,
  ]) {
    await statement.execute(query);
  }
  await fillLanes(query, dialect);
};

/**
 * Gives each lane of the stored runs the commit that was last found to be its tip. The next poll, or a check that is
 * due at once, then corrects the tips and removes the deleted branches.
 */
export const fillLanes: Migration = async (query) => {
  await sql`insert into kiln_lanes (repo, lane, commit_id, seen_at, active_at)
    select repo, lane, commit_id, rank, active_at from (
      select repo, lane, commit_id, rank, max(created_at) over (partition by repo, lane) as active_at,
        row_number() over (partition by repo, lane order by is_tip desc, rank desc) as place
      from kiln_workflow_runs where repo in (select id from kiln_repos)
    ) as runs where place = 1`.execute(query);
  await sql`insert into kiln_lane_checks (id, repo, problem, due_at, held_until, failures, seen_at, revision)
    select id, id, '', 0, 0, 0, 0, 0 from kiln_repos where id not in (select id from kiln_polls)`.execute(query);
};
