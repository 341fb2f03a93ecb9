import { formatElapsed, formatPercent } from '../explanation-text.ts';
import type { BuildFacts } from '../views.ts';
import type { CitedAction, TimedAction, TimingSummary } from './views.ts';

/* What the rules for findings are given, and the phrases that they share. */

export interface FindingInput extends TimingSummary {
  readonly elapsedMs: number;
  readonly facts: BuildFacts;
}

const MAX_CITED_ACTIONS = 3;
/** An action is cited only if it has at least this share of the time of the first. */
const MIN_CITED_SHARE = 0.1;

/** Returns the few actions that have the most of some time. */
export function citeActions(actions: readonly TimedAction[], getMs: (action: TimedAction) => number): CitedAction[] {
  const sorted = actions.map((action) => ({ ...action, costMs: getMs(action) })).sort((a, b) => b.costMs - a.costMs);
  const most = sorted[0]?.costMs ?? 0;
  return sorted.slice(0, MAX_CITED_ACTIONS).filter(({ costMs }) => costMs > MIN_CITED_SHARE * most);
}

export function describePathShare(ms: number, pathMs: number): string {
  return `That is ${formatElapsed(ms)} of the critical path's ${formatElapsed(pathMs)}.`;
}

export function describeBuildShare(ms: number, { elapsedMs }: FindingInput): string {
  return `That is ${formatPercent(Math.min(ms, elapsedMs), elapsedMs)} of the build's ${formatElapsed(elapsedMs)}.`;
}

/** Returns the value that the build's last use of an option gave it. */
export function findOptionValue({ facts: { options = [] } }: FindingInput, name: string): string | undefined {
  return options.findLast((option) => option.startsWith(`--${name}=`))?.slice(name.length + 3);
}
