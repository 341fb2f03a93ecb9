import { MiB } from '../../lib/units.ts';
import { type ActionSummary, copySummary, toActionRef } from '../requests/action-summaries.ts';
import { toSourcePath } from './bazel-paths.ts';
import { listInputDifferences } from './input-diff.ts';
import type { ClassifiedMiss } from './miss-classifier.ts';
import type { ActionDifference, Explanation, MissCauseKind, RootCause, RootCauseReason } from './views.ts';
import { formatRootCauseSummary, MISS_NOTES } from './wording.ts';

/** A cache miss that has a change of its own, with the misses downstream of it. */
interface RootMiss {
  readonly miss: ClassifiedMiss;
  /** True if the miss's inputs are unknown, and it started after another miss had produced new outputs. */
  readonly mayFollow: boolean;
  /** The first few downstream actions. */
  followers: readonly ActionSummary[];
  /** The number of downstream actions. */
  downstream: number;
  /** Whether a downstream action was attributed by its command line, because its inputs are unknown. */
  hasInferred: boolean;
}

const MAX_ROOT_CAUSES = 1000;
const MAX_ROOT_CAUSE_BYTES = 2 * MiB;
const MAX_LISTED_CHANGES = 100;
const MAX_FOLLOWERS = 20;
const NO_FOLLOWERS: readonly ActionSummary[] = [];
/** The kinds of change that a summary names for each reason. */
const BLAMED_KINDS: Partial<Record<RootCauseReason, readonly MissCauseKind[]>> = {
  'platform-changed': ['platform'],
  'env-changed': ['env'],
  'first-seen': ['setting'],
  'arguments-changed': ['argument', 'setting'],
  'input-changed': ['input', 'stamp'],
};

/** Groups a build's misses under its root causes. An action that follows several is counted once, under the earliest. */
export class RootCauseCollector {
  readonly #roots: RootMiss[] = [];
  /** Each miss's root, by the miss's position. */
  readonly #rootByOrder: RootMiss[] = [];
  /** When the first action ended whose outputs may have changed. An action that started earlier cannot follow any. */
  #firstChangeAt = Number.POSITIVE_INFINITY;

  get count(): number {
    return this.#roots.length;
  }

  add(miss: ClassifiedMiss): void {
    const { summary, upstream, ownChanges, baseline, comparison } = miss;
    let root = upstream && ownChanges.size === 0 ? this.#rootByOrder[upstream.order] : undefined;
    if (root) {
      root.downstream++;
      root.hasInferred ||= comparison?.inputs.isComplete === false;
      if (root.followers.length < MAX_FOLLOWERS) root.followers = root.followers.concat(summary);
    } else {
      const mayFollow = miss.note === MISS_NOTES.noTree && summary.start >= this.#firstChangeAt;
      root = { miss, mayFollow, followers: NO_FOLLOWERS, downstream: 0, hasInferred: false };
      this.#roots.push(root);
    }
    this.#rootByOrder.push(root);
    // Running the same action again changes nothing for its dependents, unless the action is nondeterministic.
    if (baseline?.action !== summary.action || miss.nondeterminism) {
      this.#firstChangeAt = Math.min(this.#firstChangeAt, summary.end);
    }
  }

  /** Lists the root causes that fit: certain ones first, then uncertain ones, and last the actions that are merely new. */
  finish({ isComparison }: { isComparison: boolean }): Pick<Explanation, 'rootCauses' | 'reasons'> {
    const getPriority = (root: RootMiss): number =>
      root.miss.reason === 'first-seen' ? 0 : 1 + Number(isCertain(root));
    const sorted = this.#roots.toSorted((a, b) => getPriority(b) - getPriority(a) || b.downstream - a.downstream);
    const rootCauses: RootCause[] = [];
    const reasons: Explanation['reasons'] = {};
    let bytes = 0;
    for (const root of sorted) {
      reasons[root.miss.reason] = (reasons[root.miss.reason] ?? 0) + 1;
      if (rootCauses.length === MAX_ROOT_CAUSES || bytes > MAX_ROOT_CAUSE_BYTES) continue;
      const cause = toRootCause(root, isComparison ? 'differs' : describeOutcome(root.miss));
      bytes += JSON.stringify(cause).length;
      rootCauses.push(cause);
    }
    return { rootCauses, reasons };
  }
}

/** A root cause that names nothing has nothing to be wrong about, except that it is a root. */
function isCertain({ miss, mayFollow }: RootMiss): boolean {
  return !mayFollow && (miss.isCertain || [...miss.ownChanges.values()].every(({ kind }) => kind === 'unknown'));
}

/** An action that did not succeed and is in no log may never have started: its build was stopped, or it was refused. */
function describeOutcome({ summary }: ClassifiedMiss): string {
  return summary.outcome === 'ran' || summary.spawn !== undefined ? 'ran' : 'missed the cache';
}

/** `verb` is what the summary says of the action. */
function toRootCause(root: RootMiss, verb: string): RootCause {
  const { miss, mayFollow, followers, downstream, hasInferred } = root;
  const { summary, reason, baseline, note, comparison, ownChanges, ownInputs = [], nondeterminism } = miss;
  const changes = [...ownChanges.values()];
  const named = changes.flatMap(({ kind, difference }) => (BLAMED_KINDS[reason]?.includes(kind) && difference) || []);
  // A generated input may have been traced to something other than a file.
  const blamed = (named.length === 0 && reason === 'input-changed' ? ownInputs : named).slice(0, MAX_LISTED_CHANGES);
  const inputs = comparison ? listInputDifferences(comparison.inputs, MAX_LISTED_CHANGES) : [];
  const differences = [
    ...blamed,
    ...(comparison?.command ?? []),
    ...inputs.map((input) => ({ ...input, name: toSourcePath(input.name) })),
  ];
  const notes = [
    note,
    ...changes.map((change) => change.note),
    mayFollow && MISS_NOTES.mayFollow,
    hasInferred && MISS_NOTES.inferred,
    nondeterminism && MISS_NOTES.nondeterministic,
  ];
  return {
    ...toActionRef(summary),
    reason,
    changed: blamed.map(({ name }) => name),
    downstream,
    certain: isCertain(root),
    followers: followers.map(toActionRef),
    summary: formatRootCauseSummary({ ...copySummary(summary), reason, downstream, blamed, note }, verb),
    notes: [...new Set(notes.filter((text) => typeof text === 'string'))],
    comparedWith: baseline && { build: baseline.build, action: baseline.action },
    differences: removeRepeats(differences).slice(0, MAX_LISTED_CHANGES),
  };
}

function removeRepeats(differences: readonly ActionDifference[]): ActionDifference[] {
  return [...new Map(differences.map((difference) => [`${difference.kind} ${difference.name}`, difference])).values()];
}
