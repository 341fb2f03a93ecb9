import type { ActionDifference } from './views.ts';

/**
 * The differences between the inputs of two actions. It is a graph, so that actions which share inputs share one object
 * for their differences, and the work on it is done once. A difference may be reachable by several routes.
 */
export interface InputDiff {
  readonly differences: readonly ActionDifference[];
  readonly nested: readonly InputDiff[];
  /** False if more inputs may differ than this and `nested` list. */
  readonly isComplete: boolean;
}

/**
 * An action's input files and symlinks by their paths in the input root. A file's value is its digest, in the form of
 * `formatDigest`, and a symlink's is `a link to TARGET`.
 */
export type InputListing = ReadonlyMap<string, string>;

export const SAME_INPUTS: InputDiff = { differences: [], nested: [], isComplete: true };
export const UNKNOWN_INPUTS: InputDiff = { differences: [], nested: [], isComplete: false };

export function diffListings(before: InputListing, after: InputListing): InputDiff {
  const differences = [...new Set([...before.keys(), ...after.keys()])]
    .filter((name) => before.get(name) !== after.get(name))
    .sort()
    .map((name): ActionDifference => ({ kind: 'input', name, before: before.get(name), after: after.get(name) }));
  return { differences, nested: [], isComplete: true };
}

/** Lists the first `limit` distinct differences. */
export function listInputDifferences(root: InputDiff, limit: number): ActionDifference[] {
  const found = new Map<string, ActionDifference>();
  // A set's iterator also visits what is added during the loop.
  const diffs = new Set([root]);
  for (const { differences, nested } of diffs) {
    for (const difference of differences) {
      if (found.size === limit) return [...found.values()];
      found.set(difference.name, difference);
    }
    for (const diff of nested) diffs.add(diff);
  }
  return [...found.values()];
}
