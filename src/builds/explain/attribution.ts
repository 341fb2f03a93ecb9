import type { ActionSummary } from '../requests/action-summaries.ts';
import { type Changes, MAX_CHANGES_PER_ACTION, mergeChanges, NO_CHANGES } from './changes.ts';
import type { ActionDifference } from './views.ts';

/** A miss of the build that is being explained, as the misses after it see it. */
export interface UpstreamMiss {
  readonly summary: ActionSummary;
  /** The miss's position among the build's misses. */
  readonly order: number;
  /** The changes that explain why its outputs are new. It is empty if the action only ran again. */
  readonly passedOn: Changes;
  /** The runs whose outputs it had before: those of the action that it was compared with, or its own earlier ones. */
  readonly earlierRuns: readonly ActionSummary[];
  readonly isCertain: boolean;
}

/** Puts the differences between two actions down to the changes behind them. */
export interface Attribution {
  /** The changes behind the differences that no miss of this build accounts for. */
  readonly own: Changes;
  /** The changes that arrived through the outputs of this build's misses, and the earliest of those misses. */
  readonly inherited: Changes;
  readonly upstream?: UpstreamMiss;
  /** The first few inputs behind `own`. */
  readonly ownInputs: readonly ActionDifference[];
  /** The paths of the first few inputs that were added or removed. */
  readonly movedInputs: readonly string[];
  /** The changed files that Bazel writes from an action's arguments or other inputs. They are not in `own` yet. */
  readonly manifests: readonly ActionDifference[];
  /** False if there may be other changes, or one of these may have a cause that could not be found. */
  readonly isCertain: boolean;
}

export const NO_ATTRIBUTION: Attribution = {
  own: NO_CHANGES,
  inherited: NO_CHANGES,
  // Setting a field that a spread has copied is much faster than adding one.
  upstream: undefined,
  ownInputs: [],
  movedInputs: [],
  manifests: [],
  isCertain: true,
};

export function mergeAttributions(a: Attribution, b: Attribution): Attribution {
  if (a === NO_ATTRIBUTION || a === b) return b;
  if (b === NO_ATTRIBUTION) return a;
  const own = mergeChanges(a.own, b.own);
  const inherited = mergeChanges(a.inherited, b.inherited);
  return {
    own,
    inherited,
    upstream: !a.upstream || (b.upstream && b.upstream.order < a.upstream.order) ? b.upstream : a.upstream,
    ownInputs: concatFirstFew(a.ownInputs, b.ownInputs),
    movedInputs: concatFirstFew(a.movedInputs, b.movedInputs),
    manifests: concatFirstFew(a.manifests, b.manifests),
    isCertain: a.isCertain && b.isCertain && Math.max(own.size, inherited.size) <= MAX_CHANGES_PER_ACTION,
  };
}

/** Counts the changes that an attribution blames and that the build's earlier misses do not. */
export function countNewChanges({ own, inherited }: Attribution): number {
  if (inherited.size === 0) return own.size;
  let count = 0;
  for (const key of own.keys()) if (!inherited.has(key)) count++;
  return count;
}

function concatFirstFew<T>(a: readonly T[], b: readonly T[]): readonly T[] {
  if (b.length === 0 || a.length >= MAX_CHANGES_PER_ACTION) return a;
  return a.length === 0 ? b : [...new Set([...a, ...b])].slice(0, MAX_CHANGES_PER_ACTION);
}
