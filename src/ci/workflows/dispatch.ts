import { Code, hasCode, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { suggest } from '../../lib/yaml/problems.ts';
import { checkRun } from '../runs/starting.ts';
import { approve, isApproved, objectionTo } from './approvals.ts';
import { type Action, isCalledFor } from './file/actions.ts';
import type { WorkflowsGround } from './ground.ts';
import { type Reading, readAt } from './reading.ts';
import { record, type Started } from './recording.ts';
import type { Repo } from './repos.ts';
import { specOf, starterFor } from './run-specs.ts';
import { noteCrons } from './schedules.ts';
import type { Tx } from './tables.ts';
import { occasionOf, type Trigger } from './triggers.ts';

/* From a trigger to runs, in two parts: `plan` does all that waits on the network, and `carryOut` is one transaction. */

export interface Plan {
  readonly repo: Repo;
  readonly trigger: Trigger;
  readonly reading: Reading;
  /** The actions that were asked for by name, whatever their triggers. */
  readonly chosen?: readonly Action[];
  /** Why an action could not run. */
  readonly refusals: ReadonlyMap<Action, string>;
  /** For an approval: why it does not count, if it does not. */
  readonly objection?: string;
}

/** With `names`, somebody waits for the answer. An empty list is every action. */
export async function plan(
  ground: WorkflowsGround,
  repo: Repo,
  given: Trigger,
  { names, signal }: { names?: readonly string[]; signal: AbortSignal },
): Promise<Plan> {
  const isReview = !names && given.pull?.types.includes('approved');
  const objection = isReview ? await objectionTo(ground, repo, given.actor ?? '', signal) : undefined;
  const read = await readAt(ground, repo, given, signal);
  // A fork's branch is not here to ask, and what is run again may be old.
  const reading = { ...read, isTip: read.isTip && !(names && given.pull?.isFork) };
  const trigger = { ...given, commit: reading.commit };
  const refusals = new Map<Action, string>();
  for (const action of reading.actions) refusals.set(action, await refusalOf(ground, repo, action, trigger));
  return { repo, trigger, reading, chosen: names && choose(reading, names), refusals, objection };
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
    await noteCrons(ground, tx, repo, reading);
  if (trigger.kind === 'look') return nothing(reading.errors ?? describeFile(reading));
  if (plan.objection) return nothing(plan.objection);
  if (!chosen && trigger.pull?.types.includes('approved'))
    trigger = { ...trigger, pull: await approve(ground, tx, repo, trigger, trigger.pull) };

  const [occasion, { file = '', errors }] = [occasionOf(trigger), reading];
  const actions = errors
    ? [{ name: file, triggers: {}, steps: [], env: {}, platform: {} }]
    : (chosen ?? reading.actions.filter((action) => occasion && isCalledFor(action, occasion)));
  if (actions.length === 0)
    return nothing(reading.actions.length > 0 ? 'no action has such a trigger' : describeFile(reading));
  if (trigger.pull?.isFork && !(await isApproved(ground, tx, repo, trigger)))
    return nothing('it comes from a fork, and waits for an approval');
  const started: Started[] = [];
  for (const action of actions)
    started.push(...(await record(ground, tx, plan, action, errors ?? plan.refusals.get(action) ?? '')));
  const names = started.map(({ action }) => action).join(', ');
  return { started, note: errors ?? (names ? `started ${names}` : "its pull request's runs cover it") };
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
    await checkRun(ground.runs, specOf(repo, action, trigger), starterFor(repo, action.name, trigger));
    return '';
  } catch (error) {
    if (hasCode(error, Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION)) return error.message;
    throw error;
  }
}
