import { isStampFile, toSourcePath } from './bazel-paths.ts';
import type { ActionDifference, MissCauseKind, Nondeterminism } from './views.ts';

/** One thing that can make actions miss, such as an edit of a source file. It has no cause within the build. */
export interface Change {
  /** Changes with the same key are the same change, whichever action they were found in. */
  readonly key: string;
  readonly kind: MissCauseKind;
  /** The name of what changed. It is empty for a kind that needs none, such as `evicted`. */
  readonly name: string;
  readonly difference?: ActionDifference;
  readonly note?: string;
  readonly nondeterminism?: Omit<Nondeterminism, 'downstream'>;
}

/** Changes by their keys. A set is never modified, so that actions can share one. */
export type Changes = ReadonlyMap<string, Change>;

export const NO_CHANGES: Changes = new Map();
/** At most this many changes are tracked for one action. */
export const MAX_CHANGES_PER_ACTION = 100;

/** Creates a change that names nothing. Those of one kind are told apart by their notes. */
export function createUnnamedChange(kind: MissCauseKind, note?: string): Change {
  return { key: `${kind} ${note ?? ''}`, kind, name: '', note };
}

export function createDifferenceChange(found: ActionDifference, note?: string): Change {
  const difference = found.kind === 'input' ? { ...found, name: toSourcePath(found.name) } : found;
  const { name } = difference;
  const kind = difference.kind === 'input' && isStampFile(name) ? 'stamp' : difference.kind;
  return { key: `${kind} ${name}`, kind, name, difference, note };
}

export function createNondeterminismChange(nondeterminism: Omit<Nondeterminism, 'downstream'>): Change {
  const { target, output } = nondeterminism;
  const kind = 'nondeterministic';
  return { key: `${kind} ${target} ${output}`, kind, name: target || output, nondeterminism };
}

export function toChanges(changes: readonly Change[]): Changes {
  return changes.length === 0 ? NO_CHANGES : new Map(changes.map((change) => [change.key, change]));
}

/** Returns the union of two sets, which is one of them if that holds the other. It stops just past the limit. */
export function mergeChanges(a: Changes, b: Changes): Changes {
  const [larger, smaller] = a.size >= b.size ? [a, b] : [b, a];
  if (larger === smaller) return larger;
  let merged: Map<string, Change> | undefined;
  for (const [key, change] of smaller) {
    if ((merged ?? larger).size > MAX_CHANGES_PER_ACTION) break;
    if (larger.has(key)) continue;
    merged ??= new Map(larger);
    merged.set(key, change);
  }
  return merged ?? larger;
}
