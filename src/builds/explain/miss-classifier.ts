import { isDeepStrictEqual } from 'node:util';
import { type ActionSummary, toActionRef } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import type { ActionDifference, Nondeterminism, RootCauseReason } from '../views.ts';
import { type ActionDefinition, type ActionReader, getRootRelativeOutputs } from './action-reader.ts';
import { diffCommands } from './command-diff.ts';
import { type ActionHistory, CONFIGURATION_PREFIX } from './history.ts';
import { TreeDiffer } from './tree-diff.ts';
import { MISS_NOTES } from './wording.ts';

/** The reason that one action missed the cache, without regard to the build's other misses. */
export interface Classification {
  readonly reason: RootCauseReason;
  readonly note?: string;
  /**
   * True if this reason may be a side effect of a change to the action. If a change is found, it is reported instead.
   */
  readonly mayHideChange?: boolean;
  /** What another build did with the same or a comparable action. The missed action was compared with it. */
  readonly baseline?: ActionSummary;
  readonly differences?: readonly ActionDifference[];
  /** For the reason `input-changed`, this is false if more inputs may have changed than `differences` lists. */
  readonly isComplete?: boolean;
  /** If the changed inputs are unknown, these are the generated files that the action's command line mentions. */
  readonly mentionedFiles?: readonly string[];
}

export interface ClassifiedMiss extends Classification {
  readonly actionSummary: ActionSummary;
  /** The action's output paths, relative to the input root. */
  readonly outputs: readonly string[];
  readonly nondeterminism: Nondeterminism | undefined;
}

/**
 * The first kind of difference here that an action has gives its reason. All of these kinds outrank changed inputs,
 * since the action would have run even with the same inputs.
 */
const REASON_BY_DIFFERENCE: [ActionDifference['kind'], RootCauseReason][] = [
  ['platform', 'platform-changed'],
  ['env', 'env-changed'],
  ['argument', 'arguments-changed'],
  ['setting', 'arguments-changed'],
];
/** Earlier versions of an action are looked up by at most this many of its output paths. */
const MAX_OUTPUTS_TRIED = 32;
/** At most this many earlier actions are tried as the baseline, and fewer once one with the same outputs is found. */
const MAX_CANDIDATES = 32;
const MAX_CANDIDATES_AFTER_MATCH = 6;
const MAX_MENTIONED_FILES = 200;
const MAX_DIFFERING_OUTPUTS = 20;

/** Finds why an action missed the cache, by comparing it with what other builds did. */
export class MissClassifier {
  readonly #history: ActionHistory;
  readonly #reader: ActionReader;
  readonly #treeDiffer: TreeDiffer;

  constructor(history: ActionHistory, reader: ActionReader) {
    this.#history = history;
    this.#reader = reader;
    this.#treeDiffer = new TreeDiffer(reader);
  }

  /** With `onlyCompare`, reports only how the action differs from its baseline, and not why the cache lacked it. */
  async classify(summary: ActionSummary, { onlyCompare }: { onlyCompare: boolean }): Promise<ClassifiedMiss> {
    // `definition` holds the Action and the Command, if the CAS has them.
    const [definition, sameAction] = await Promise.all([
      this.#reader.readDefinition(summary),
      this.#history.findSameAction(summary),
    ]);
    const fromHistory = onlyCompare ? undefined : classifyFromOwnHistory(summary, definition, sameAction);
    const compared =
      !fromHistory || fromHistory.mayHideChange ? await this.#compareWithBaseline(summary, definition) : undefined;
    // A change that the comparison found replaces the reason from history. At least one of the two results is defined.
    const classification: Classification =
      fromHistory && compared?.differences?.length && compared.reason !== 'first-seen'
        ? { ...compared, note: fromHistory.note }
        : ((fromHistory ?? compared) as Classification);
    const outputs = definition ? getRootRelativeOutputs(definition) : [...parseFileLines(summary.outputs).keys()];
    return {
      ...classification,
      actionSummary: summary,
      outputs,
      nondeterminism: findNondeterminism(summary, sameAction),
    };
  }

  /**
   * Picks a baseline and compares the action with it. The baseline is the latest comparable action, unless that one
   * differs in several ways and an earlier one differs in only some of those ways. That keeps a source edit from being
   * blamed on the flags of an unrelated build in between.
   */
  async #compareWithBaseline(
    summary: ActionSummary,
    definition: ActionDefinition | undefined,
  ): Promise<Classification> {
    if (!definition) return { reason: 'first-seen', note: MISS_NOTES.notUploaded };
    const names = new Set([summary.output, ...definition.outputs.slice(0, MAX_OUTPUTS_TRIED)].filter(Boolean));
    const tried = new Set<string>();
    // This is the answer if no earlier action has the same outputs. Once it has a baseline, it is not replaced.
    let fallback: Classification = { reason: 'first-seen' };
    let best: { baseline: ActionSummary; earlier: ActionDefinition; kinds: Set<string> } | undefined;
    for await (const baseline of this.#history.findComparable(summary, [...names])) {
      if (tried.size >= (best ? MAX_CANDIDATES_AFTER_MATCH : MAX_CANDIDATES)) break;
      if (tried.has(baseline.action) || baseline.action === summary.action) continue;
      tried.add(baseline.action);
      const earlier = await this.#reader.readDefinition(baseline);
      if (!earlier && baseline.output !== '' && !fallback.baseline)
        fallback = { reason: 'first-seen', baseline, note: MISS_NOTES.baselineEvicted };
      if (earlier && !fallback.baseline)
        fallback = classifyConfigurationChange(baseline, earlier, definition) ?? fallback;
      if (!earlier || !isDeepStrictEqual(earlier.outputs, definition.outputs)) continue;
      const kinds = getDifferenceKinds(earlier, definition);
      if (!best || isProperSubset(kinds, best.kinds)) best = { baseline, earlier, kinds };
      if (best.kinds.size <= 1) break;
    }
    if (!best) return fallback;
    return { ...(await this.#classifyDifferences(summary, best.earlier, definition)), baseline: best.baseline };
  }

  async #classifyDifferences(
    { instance }: ActionSummary,
    before: ActionDefinition,
    after: ActionDefinition,
  ): Promise<Classification> {
    const commandChanges = diffCommands(before, after);
    const { changes, isComplete } = await this.#treeDiffer.diff(instance, before.inputRoot, after.inputRoot);
    const differences = [...commandChanges, ...changes];
    const [, reason] =
      REASON_BY_DIFFERENCE.find(([kind]) => commandChanges.some((difference) => difference.kind === kind)) ?? [];
    if (reason) return { reason, differences, note: isComplete ? undefined : MISS_NOTES.inputsToo };
    if (isComplete && changes.length > 0) return { reason: 'input-changed', differences, isComplete };
    if (isComplete) return { reason: 'arguments-changed', note: MISS_NOTES.onlyEncoding };
    if (changes.length > 0) return { reason: 'input-changed', differences, isComplete, note: MISS_NOTES.partOfTree };
    // The input roots differ, but no changed file could be found, so look for generated files on the command line.
    const mentionedFiles = [...new Set(after.command.arguments.join(' ').match(/bazel-out\/[^\s'";:,)]+/g))].slice(
      0,
      MAX_MENTIONED_FILES,
    );
    return { reason: 'input-changed', isComplete, note: MISS_NOTES.noTree, mentionedFiles };
  }
}

/**
 * Detects an action that was built before only in another configuration. Bazel puts the outputs of each configuration,
 * such as `-c opt`, in their own directory, so the two actions' paths differ in that directory alone.
 */
function classifyConfigurationChange(
  baseline: ActionSummary,
  earlier: ActionDefinition,
  { outputs }: ActionDefinition,
): Classification | undefined {
  const [before, after] = [earlier.outputs, outputs].map(([path = '']) => CONFIGURATION_PREFIX.exec(path)?.[1]);
  const [oldPaths, newPaths] = [earlier.outputs, outputs].map((paths) =>
    paths.map((path) => path.replace(CONFIGURATION_PREFIX, '')),
  );
  if (before === after || !isDeepStrictEqual(oldPaths, newPaths)) return undefined;
  return { reason: 'first-seen', baseline, differences: [{ kind: 'setting', name: 'configuration', before, after }] };
}

function getDifferenceKinds(before: ActionDefinition, after: ActionDefinition): Set<ActionDifference['kind']> {
  const kinds = new Set(diffCommands(before, after).map(({ kind }) => kind));
  return before.inputRoot.hash === after.inputRoot.hash ? kinds : kinds.add('input');
}

function isProperSubset(subset: ReadonlySet<string>, superset: ReadonlySet<string>): boolean {
  return subset.size < superset.size && [...subset].every((item) => superset.has(item));
}

/** Finds the reasons that show in the action itself or in other summaries of the same digest, and so need no diff. */
function classifyFromOwnHistory(
  summary: ActionSummary,
  definition: ActionDefinition | undefined,
  sameAction: readonly ActionSummary[],
): Classification | undefined {
  // A summary counts as earlier if it ended before this one started, with 1 ms of tolerance.
  const earlier = sameAction.filter(({ end }) => end <= summary.start + 1);
  const stored = earlier.find(({ outcome }) => outcome === 'hit' || outcome === 'ran');
  // After a test has failed, Bazel marks it do_not_cache and does not look it up.
  if (summary.mnemonic === 'TestRunner' && (definition?.action.doNotCache || !summary.looked))
    return {
      reason: 'not-cached',
      note: MISS_NOTES.testRunAgain,
      baseline: earlier[0],
      mayHideChange: earlier.length === 0,
    };
  if (definition?.action.doNotCache) return { reason: 'not-cached', note: MISS_NOTES.doNotCache, baseline: earlier[0] };
  if (!summary.looked) return { reason: 'not-cached', note: MISS_NOTES.didNotLook, baseline: earlier[0] };
  // `withheld` means that the cache had a result and did not serve it: an output was evicted, or an admin purged it.
  if (summary.withheld) return { reason: summary.withheld, baseline: stored };
  if (stored) return { reason: 'evicted', baseline: stored };
  const baseline = earlier[0] ?? sameAction[0];
  if (!baseline) return undefined;
  if (earlier.length > 0 && baseline.outcome === 'failed') {
    return { reason: 'not-cached', baseline, note: MISS_NOTES.failedBefore, mayHideChange: false };
  }
  const note = earlier.length === 0 ? MISS_NOTES.stillRunning : MISS_NOTES.neverStored;
  return { reason: 'not-cached', baseline, note, mayHideChange: true };
}

/**
 * Reports the outputs that differ from those of another run of the same action. Tests are skipped, because their
 * outputs are logs that contain timestamps.
 */
export function findNondeterminism(
  summary: ActionSummary,
  sameAction: readonly ActionSummary[],
): Nondeterminism | undefined {
  if (summary.outcome !== 'ran' || summary.mnemonic === 'TestRunner') return undefined;
  const hashes = parseFileLines(summary.outputs);
  for (const other of sameAction.filter(({ outcome }) => outcome === 'ran')) {
    const outputs = [...parseFileLines(other.outputs)]
      // The kind `input` stands for any file, although these files are outputs.
      .map(([name, before]): ActionDifference => ({ kind: 'input', name, before, after: hashes.get(name) }))
      .filter(({ before, after }) => before !== after);
    if (outputs.length > 0) {
      return { ...toActionRef(summary), otherBuild: other.build, outputs: outputs.slice(0, MAX_DIFFERING_OUTPUTS) };
    }
  }
  return undefined;
}
