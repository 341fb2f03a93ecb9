import { isDeepStrictEqual } from 'node:util';
import { type ActionUse, refOf } from '../requests/action-uses.ts';
import { parseFiles } from '../requests/chunks.ts';
import type { Difference, Nondeterminism, Reason } from '../views.ts';
import { type ActionReader, type Definition, outputsFromRoot } from './action-reader.ts';
import { commandDifferences } from './command-diff.ts';
import { CONFIGURATION, type History } from './history.ts';
import { TreeDiff } from './tree-diff.ts';
import { NOTES } from './wording.ts';

/** Why one action missed, taken by itself. */
export interface Verdict {
  readonly reason: Reason;
  readonly note?: string;
  /** True if the action would have been a hit had nothing changed before, so that a change is the better reason. */
  readonly mayHideChange?: boolean;
  readonly baseline?: ActionUse;
  readonly differences?: readonly Difference[];
  /** For `input-changed`: false if there may be more changed inputs than are listed. */
  readonly isWhole?: boolean;
  /** For inputs that cannot be listed: the generated files that its command line names. */
  readonly mentions?: readonly string[];
}

export interface Finding extends Verdict {
  readonly use: ActionUse;
  /** From the input root. */
  readonly outputs: readonly string[];
  readonly nondeterminism: Nondeterminism | undefined;
}

/** The first that applies is the reason. An action whose command changed would have run whatever its inputs did. */
const REASONS: [Difference['kind'], Reason][] = [
  ['platform', 'platform-changed'],
  ['env', 'env-changed'],
  ['argument', 'arguments-changed'],
  ['setting', 'arguments-changed'],
];
const MAX_OUTPUTS_TRIED = 32;
const MAX_CANDIDATES = 32;
const MAX_CLOSER_TRIED = 6;
const MAX_MENTIONS = 200;

/** Sets each missed action beside what other builds did. */
export class Judge {
  readonly #history: History;
  readonly #reader: ActionReader;
  readonly #trees: TreeDiff;

  constructor(history: History, reader: ActionReader) {
    this.#history = history;
    this.#reader = reader;
    this.#trees = new TreeDiff(reader);
  }

  /** With `onlyCompare`, the question is how the action differs, and not why the cache lacked it. */
  async examine(use: ActionUse, { onlyCompare }: { onlyCompare: boolean }): Promise<Finding> {
    const [definition, same] = await Promise.all([this.#reader.definition(use), this.#history.sameAction(use)]);
    const own = onlyCompare ? undefined : byItsOwnPast(use, definition, same);
    const compared = !own || own.mayHideChange ? await this.#compare(use, definition) : undefined;
    const verdict: Verdict =
      own && compared?.differences?.length && compared.reason !== 'first-seen'
        ? { ...compared, note: own.note }
        : ((own ?? compared) as Verdict);
    const outputs = definition ? outputsFromRoot(definition) : [...parseFiles(use.outputs).keys()];
    return { ...verdict, use, outputs, nondeterminism: nondeterminismOf(use, same) };
  }

  /**
   * The latest comparable action is the baseline, unless it differs in several ways and an earlier one in only some of
   * those. So an edit is not blamed on the flags of a build that came between.
   */
  async #compare(use: ActionUse, definition: Definition | undefined): Promise<Verdict> {
    if (!definition) return { reason: 'first-seen', note: NOTES.notUploaded };
    const names = new Set([use.output, ...definition.outputs.slice(0, MAX_OUTPUTS_TRIED)].filter(Boolean));
    const tried = new Set<string>();
    let unpaired: Verdict = { reason: 'first-seen' };
    let best: { baseline: ActionUse; earlier: Definition; ways: Set<string> } | undefined;
    for await (const baseline of this.#history.comparable(use, [...names])) {
      if (tried.size >= (best ? MAX_CLOSER_TRIED : MAX_CANDIDATES)) break;
      if (tried.has(baseline.action) || baseline.action === use.action) continue;
      tried.add(baseline.action);
      const earlier = await this.#reader.definition(baseline);
      if (!earlier && baseline.output !== '' && !unpaired.baseline)
        unpaired = { reason: 'first-seen', baseline, note: NOTES.baselineEvicted };
      if (earlier && !unpaired.baseline) unpaired = inOtherConfiguration(baseline, earlier, definition) ?? unpaired;
      if (!earlier || !isDeepStrictEqual(earlier.outputs, definition.outputs)) continue;
      const ways = waysOfDiffering(earlier, definition);
      if (!best || isProperSubset(ways, best.ways)) best = { baseline, earlier, ways };
      if (best.ways.size <= 1) break;
    }
    if (!best) return unpaired;
    return { ...(await this.#differences(use, best.earlier, definition)), baseline: best.baseline };
  }

  async #differences({ instance }: ActionUse, before: Definition, after: Definition): Promise<Verdict> {
    const inCommand = commandDifferences(before, after);
    const { changes, isWhole } = await this.#trees.between(instance, before.inputRoot, after.inputRoot);
    const differences = [...inCommand, ...changes];
    const [, reason] = REASONS.find(([kind]) => inCommand.some((difference) => difference.kind === kind)) ?? [];
    if (reason) return { reason, differences, note: isWhole ? undefined : NOTES.inputsToo };
    if (isWhole && changes.length > 0) return { reason: 'input-changed', differences, isWhole };
    if (isWhole) return { reason: 'arguments-changed', note: NOTES.onlyEncoding };
    if (changes.length > 0) return { reason: 'input-changed', differences, isWhole, note: NOTES.partOfTree };
    const mentions = [...new Set(after.command.arguments.join(' ').match(/bazel-out\/[^\s'";:,)]+/g))].slice(
      0,
      MAX_MENTIONS,
    );
    return { reason: 'input-changed', isWhole, note: NOTES.noTree, mentions };
  }
}

/** Bazel puts the outputs of each configuration, such as `-c opt`, in a folder of their own. */
function inOtherConfiguration(baseline: ActionUse, earlier: Definition, { outputs }: Definition): Verdict | undefined {
  const [before, after] = [earlier.outputs, outputs].map(([path = '']) => CONFIGURATION.exec(path)?.[1]);
  const [was, is] = [earlier.outputs, outputs].map((paths) => paths.map((path) => path.replace(CONFIGURATION, '')));
  if (before === after || !isDeepStrictEqual(was, is)) return undefined;
  return { reason: 'first-seen', baseline, differences: [{ kind: 'setting', name: 'configuration', before, after }] };
}

function waysOfDiffering(before: Definition, after: Definition): Set<Difference['kind']> {
  const ways = new Set(commandDifferences(before, after).map(({ kind }) => kind));
  return before.inputRoot.hash === after.inputRoot.hash ? ways : ways.add('input');
}

function isProperSubset(some: ReadonlySet<string>, all: ReadonlySet<string>): boolean {
  return some.size < all.size && [...some].every((item) => all.has(item));
}

/** The reasons that need no other action to compare with. */
function byItsOwnPast(
  use: ActionUse,
  definition: Definition | undefined,
  same: readonly ActionUse[],
): Verdict | undefined {
  const earlier = same.filter(({ end }) => end <= use.start + 1);
  const stored = earlier.find(({ outcome }) => outcome === 'hit' || outcome === 'ran');
  // Bazel marks a test so, and does not look for it, once it has failed.
  if (use.mnemonic === 'TestRunner' && (definition?.action.doNotCache || !use.looked))
    return {
      reason: 'not-cached',
      note: NOTES.testRunAgain,
      baseline: earlier[0],
      mayHideChange: earlier.length === 0,
    };
  if (definition?.action.doNotCache) return { reason: 'not-cached', note: NOTES.doNotCache, baseline: earlier[0] };
  if (!use.looked) return { reason: 'not-cached', note: NOTES.didNotLook, baseline: earlier[0] };
  if (use.withheld) return { reason: use.withheld, baseline: stored };
  if (stored) return { reason: 'evicted', baseline: stored };
  const baseline = earlier[0] ?? same[0];
  if (!baseline) return undefined;
  const note =
    earlier.length === 0 ? NOTES.stillRunning : baseline.outcome === 'failed' ? NOTES.failedBefore : NOTES.neverStored;
  return { reason: 'not-cached', baseline, note, mayHideChange: note !== NOTES.failedBefore };
}

/** A test's outputs are its logs, which hold times. */
export function nondeterminismOf(use: ActionUse, same: readonly ActionUse[]): Nondeterminism | undefined {
  if (use.outcome !== 'ran' || use.mnemonic === 'TestRunner') return undefined;
  const own = parseFiles(use.outputs);
  for (const other of same.filter(({ outcome }) => outcome === 'ran')) {
    const outputs = [...parseFiles(other.outputs)]
      .map(([name, before]): Difference => ({ kind: 'input', name, before, after: own.get(name) }))
      .filter(({ before, after }) => before !== after);
    if (outputs.length > 0) return { ...refOf(use), otherBuild: other.build, outputs: outputs.slice(0, 20) };
  }
  return undefined;
}
