import { randomUUID } from 'node:crypto';
import { Code, hasCode, invalidArgument, KilnError, quote } from '../core/errors.ts';
import { checkRun, recordRun } from '../runs/starting.ts';
import { suggest } from '../yaml/problems.ts';
import { approve, isApproved } from './approvals.ts';
import { announce, newChore } from './chores.ts';
import { type Action, isCalledFor, matches } from './file/actions.ts';
import type { WorkflowsGround } from './ground.ts';
import { type Reading, readAt } from './reading.ts';
import type { Repo } from './repos.ts';
import { specOf, starterFor } from './run-specs.ts';
import { noteCrons } from './schedules.ts';
import { runPath, setStatus } from './statuses.ts';
import { forBuilds, type Tx, type WorkflowRunRow } from './tables.ts';
import { laneOf, occasionOf, type Trigger } from './triggers.ts';

/* From a trigger to runs, in two parts: `plan` does all that waits on the network, and `carryOut` is one transaction. */

export interface Plan {
  readonly repo: Repo;
  readonly trigger: Trigger;
  readonly reading: Reading;
  /** The actions that were asked for by name, whatever their triggers. */
  readonly chosen?: readonly Action[];
  /** Why an action could not run. */
  readonly refusals: ReadonlyMap<Action, string>;
  /** For an approval: whether its author may write to the repository. */
  readonly counts: boolean;
}

export interface Started {
  readonly action: string;
  readonly id: string;
  readonly refusal: string;
}

/** With `names`, somebody waits for the answer. An empty list is every action. */
export async function plan(
  ground: WorkflowsGround,
  repo: Repo,
  given: Trigger,
  { names, signal }: { names?: readonly string[]; signal: AbortSignal },
): Promise<Plan> {
  const isReview = !names && given.pull?.types.includes('approved');
  const counts = !isReview || Boolean(await ground.repos.gitHubOf(repo)?.mayWrite(given.actor ?? '', signal));
  const reading = await readAt(ground, repo, given, signal);
  const trigger = { ...given, commit: reading.commit };
  const refusals = new Map<Action, string>();
  for (const action of reading.actions) refusals.set(action, await refusalOf(ground, repo, action, trigger));
  return { repo, trigger, reading, chosen: names && choose(reading, names), refusals, counts };
}

export async function carryOut(
  ground: WorkflowsGround,
  tx: Tx,
  plan: Plan,
): Promise<{ started: Started[]; note: string }> {
  const { repo, reading, chosen } = plan;
  const nothing = (note: string): { started: Started[]; note: string } => ({ started: [], note });
  await tx.lockName(`repo ${repo.id}`);
  let { trigger } = plan;
  if (reading.isTip && !trigger.pull && trigger.branch === repo.default_branch && !reading.errors)
    await noteCrons(ground, tx, repo, reading.actions);
  if (trigger.kind === 'look') return nothing(reading.errors ?? describeFile(reading));
  if (!plan.counts) return nothing(`${trigger.actor} may not write to the repository`);
  if (reading.file && reading.errors) {
    const file = { name: reading.file, triggers: {}, steps: [], env: {}, platform: {} };
    return { started: [await record(ground, tx, plan, file, reading.errors)], note: reading.errors };
  }
  if (!chosen && trigger.pull?.types.includes('approved'))
    trigger = { ...trigger, pull: await approve(ground, tx, repo, trigger, trigger.pull) };

  const occasion = occasionOf(trigger);
  const actions = chosen ?? reading.actions.filter((action) => occasion && isCalledFor(action, occasion));
  if (actions.length === 0)
    return nothing(reading.actions.length > 0 ? 'no action has such a trigger' : describeFile(reading));
  if (trigger.pull?.isFork && !(await isApproved(ground, tx, repo, trigger)))
    return nothing('it comes from a fork, and waits for an approval');
  const started: Started[] = [];
  for (const action of actions) {
    if (chosen || !(await isCovered(tx, plan, action)))
      started.push(await record(ground, tx, plan, action, plan.refusals.get(action) ?? ''));
  }
  const names = started.map(({ action }) => action).join(', ');
  return { started, note: names ? `started ${names}` : "its pull request's runs cover it" };
}

function describeFile({ file, actions }: Reading): string {
  if (actions.length > 0) return `${file ?? 'the default config'} has ${actions.map(({ name }) => name).join(', ')}`;
  return file ? `${file} has no actions` : 'there is no buildbuddy.yaml or kiln.yaml';
}

function choose(reading: Reading, names: readonly string[]): readonly Action[] {
  const { actions, errors, commit } = reading;
  if (actions.length === 0)
    throw new KilnError(Code.FAILED_PRECONDITION, errors ?? `at ${commit.slice(0, 12)}, ${describeFile(reading)}`);
  const known = actions.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw invalidArgument('action_names', `there is no action ${quote(unknown)}; ${suggest(unknown, known)}`);
  return names.length > 0 ? actions.filter(({ name }) => names.includes(name)) : actions;
}

async function refusalOf(ground: WorkflowsGround, repo: Repo, action: Action, trigger: Trigger): Promise<string> {
  if (trigger.pull?.isFork && ground.isOpenToAll(repo.instance))
    return 'this server runs no forks, since it lets a caller with no key write results; start it with --auth';
  try {
    await checkRun(ground.runs, specOf(repo, action, trigger), starterFor(repo, action, trigger));
    return '';
  } catch (error) {
    if (hasCode(error, Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION)) return error.message;
    throw error;
  }
}

/** A push to a pull request's branch is two events, in either order. The run that merges is the one to keep. */
async function isCovered(tx: Tx, { repo, trigger }: Plan, action: Action): Promise<boolean> {
  if (trigger.kind !== 'push' || !cancelsOlder(repo, action, trigger)) return false;
  const last = await lastOfCommit(tx, repo, trigger, action);
  return last !== undefined && last.stage !== 'over' && 'pull' in JSON.parse(last.cause);
}

function lastOfCommit(
  tx: Tx,
  repo: Repo,
  trigger: Trigger,
  { name }: Action,
): Promise<Pick<WorkflowRunRow, 'cause' | 'rank' | 'stage'> | undefined> {
  return tx.query
    .selectFrom('kiln_workflow_runs')
    .select(['cause', 'rank', 'stage'])
    .where('repo', '=', repo.id)
    .where('lane', '=', laneOf(trigger))
    .where('action', '=', name)
    .where('commit_id', '=', trigger.commit)
    .orderBy('rank', 'desc')
    .limit(1)
    .executeTakeFirst();
}

function cancelsOlder(repo: Repo, { concurrentOn }: Action, trigger: Trigger): boolean {
  return concurrentOn ? !matches(concurrentOn, laneOf(trigger)) : laneOf(trigger) !== repo.default_branch;
}

async function record(
  ground: WorkflowsGround,
  tx: Tx,
  { repo, trigger, reading }: Plan,
  action: Action,
  refusal: string,
): Promise<Started> {
  const [id, starter, now] = [randomUUID(), starterFor(repo, action, trigger), ground.clock.now()];
  const latest = await lastOfCommit(tx, repo, trigger, action);
  const rank = Math.max(reading.seenAt, (latest?.rank ?? 0) + 1);
  await recordRun(ground.runs, forBuilds(tx), { id, spec: specOf(repo, action, trigger), starter });
  await tx.query
    .insertInto('kiln_workflow_runs')
    .values({
      ...newChore(id, repo.id, now),
      created_at: now,
      action: action.name,
      lane: laneOf(trigger),
      commit_id: trigger.commit,
      rank,
      is_tip: Number(reading.isTip),
      cancels_older: Number(cancelsOlder(repo, action, trigger)),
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
  return { action: action.name, id, refusal };
}
