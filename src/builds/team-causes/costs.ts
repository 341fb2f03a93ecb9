import type { MissCause, MissCauseKind } from '../explain/views.ts';
import { CAUSE_KINDS } from './kinds.ts';

/** What one cause cost one build. This is a stored format, and a tuple because a week of them is read at once. */
export type StoredCost = readonly [
  kind: MissCauseKind,
  name: string,
  durationMs: number,
  actions: number,
  shared: number,
  isCertain: 0 | 1,
  target: string,
];

/** One of a build's causes, and the fraction of its time that is credited to a name. */
interface Credit {
  readonly cause: MissCause;
  readonly fraction: number;
}

interface Cost {
  readonly durationMs: number;
  readonly actions: number;
  readonly shared: number;
}

export const MAX_COSTS_PER_BUILD = 50;
const MAX_NAME_LENGTH = 200;

/**
 * Turns a build's causes into one cost for each name, which is the same in every build. The avoidable ones come first,
 * so that the many files of a rebase cannot crowd them out, and then the costliest.
 */
export function computeCosts(causes: readonly MissCause[]): StoredCost[] {
  const byName = new Map<string, { name: string; credits: Credit[] }>();
  for (const cause of causes) {
    const names = listNames(cause);
    for (const name of names) {
      const key = `${cause.kind} ${name}`;
      const credit = { cause, fraction: 1 / names.length };
      if (!byName.get(key)?.credits.push(credit)) byName.set(key, { name, credits: [credit] });
    }
  }
  const getRank = ([kind]: StoredCost): number => Number(CAUSE_KINDS[kind].isAvoidable);
  return [...byName.values()]
    .map(({ name, credits }): StoredCost => {
      const [first] = credits as [Credit];
      const { durationMs, actions, shared } = credits.length === 1 ? getCost(first) : combineCredits(credits);
      const isCertain = credits.some(({ cause }) => cause.certain) ? 1 : 0;
      const target = shorten(first.cause.listed[0]?.target ?? '');
      return [first.cause.kind, name, Math.round(durationMs), actions, shared, isCertain, target];
    })
    .sort((a, b) => getRank(b) - getRank(a) || b[2] - a[2]);
}

export function parseCosts({ costs }: { readonly costs: string }): StoredCost[] {
  return JSON.parse(costs);
}

function listNames({ kind, changed, summary }: MissCause): string[] {
  if (changed.length === 0) return [shorten(summary.replace(/^these /, ''))];
  // An argument's value may differ in every build, as that of -DBUILD_TIME=123 does.
  const names = kind === 'argument' ? changed.map((argument) => /^[^=]+/.exec(argument)?.[0] ?? argument) : changed;
  return [...new Set(names.map(shorten))];
}

/** Keeps both ends of a long name, since an argument is told by its start and a path by its end. */
function shorten(name: string): string {
  const half = MAX_NAME_LENGTH / 2;
  return name.length > MAX_NAME_LENGTH ? `${name.slice(0, half)}…${name.slice(-half)}` : name;
}

function getCost({ cause: { durationMs, actions, shared }, fraction }: Credit): Cost {
  return { durationMs: durationMs * fraction, actions, shared: fraction < 1 ? actions : shared };
}

/** Adds up the causes that have one name, such as -DX=1 and -DX=2. An action that is under several counts once. */
function combineCredits(credits: readonly Credit[]): Cost {
  if (credits.some(({ cause }) => cause.listed.length < cause.actions))
    return estimateCombinedCost(credits.map(getCost));
  const times = new Map<string, number>();
  for (const { cause, fraction } of credits) {
    for (const { instance, action, target, output, durationMs } of cause.listed) {
      const key = JSON.stringify([instance, action, target, output]);
      times.set(key, Math.max(times.get(key) ?? 0, durationMs * fraction));
    }
  }
  const unshared = sum(credits.map(getCost).map(({ actions, shared }) => actions - shared));
  return { durationMs: sum([...times.values()]), actions: times.size, shared: times.size - unshared };
}

/**
 * Without the full lists of actions, the shared ones may all be the same. So only those of the cause that has the most
 * count, and the other causes' times are reduced in proportion.
 */
function estimateCombinedCost(costs: Cost[]): Cost {
  const [largest, ...others] = costs.sort((a, b) => b.shared - a.shared) as [Cost, ...Cost[]];
  const getUnshared = ({ actions, shared }: Cost): number => actions - shared;
  return {
    durationMs: largest.durationMs + sum(others.map((cost) => (cost.durationMs * getUnshared(cost)) / cost.actions)),
    actions: largest.actions + sum(others.map(getUnshared)),
    shared: largest.shared,
  };
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}
