import { randomUUID } from 'node:crypto';
import { recordRun } from '../runs/starting.ts';
import { announce, newChore } from './chores.ts';
import { type Action, matches } from './file/actions.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Reading } from './reading.ts';
import type { Repo } from './repos.ts';
import { specOf, starterFor } from './run-specs.ts';
import { runPath, setStatus } from './statuses.ts';
import { forBuilds, type Tx } from './tables.ts';
import { laneOf, type Trigger } from './triggers.ts';

export interface Started {
  readonly action: string;
  readonly id: string;
  /** Why it cannot run, or empty. */
  readonly refusal: string;
}

/** Gives an action its run, its place among the other runs of its lane, and its status. Or nothing, if another covers it. */
export async function record(
  ground: WorkflowsGround,
  tx: Tx,
  { repo, trigger, reading }: { repo: Repo; trigger: Trigger; reading: Reading },
  action: Action,
  refusal: string,
): Promise<Started[]> {
  const [id, lane, now] = [randomUUID(), laneOf(trigger), ground.clock.now()];
  const cancelsOlder = action.concurrentOn ? !matches(action.concurrentOn, lane) : lane !== repo.default_branch;
  const last = await tx.query
    .selectFrom('kiln_workflow_runs')
    .select(['cause', 'rank'])
    .where('repo', '=', repo.id)
    .where('lane', '=', lane)
    .where('action', '=', action.name)
    .where('commit_id', '=', trigger.commit)
    .orderBy('rank', 'desc')
    .limit(1)
    .executeTakeFirst();
  // A push to a pull request's branch is two events, in either order. The run that merges speaks for the commit.
  const isCovered = last && trigger.kind === 'push' && 'pull' in JSON.parse(last.cause);
  if (isCovered && cancelsOlder) return [];
  const rank = isCovered ? last.rank - 1 : Math.max(reading.seenAt, (last?.rank ?? 0) + 1);

  const starter = starterFor(repo, action.name, trigger);
  const spec = specOf(repo, refusal ? { ...action, steps: [], env: {} } : action, trigger);
  await recordRun(ground.runs, forBuilds(tx), { id, spec, starter });
  await tx.query
    .insertInto('kiln_workflow_runs')
    .values({
      ...newChore(id, repo.id, now),
      created_at: now,
      action: action.name,
      lane,
      commit_id: trigger.commit,
      rank,
      is_tip: Number(reading.isTip),
      cancels_older: Number(cancelsOlder),
      stage: 'queued',
      cause: JSON.stringify(trigger),
      starter: JSON.stringify(starter),
      refusal: refusal.replaceAll('\0', ''),
      issued: new Uint8Array(0),
    })
    .execute();
  announce(tx, 'kiln_workflow_runs');
  const status = { commit_id: trigger.commit, context: action.name, rank, path: runPath(id) };
  if (!refusal) await setStatus(ground, tx, repo, { ...status, state: 'pending', description: 'Queued' });
  return [{ action: action.name, id, refusal }];
}
