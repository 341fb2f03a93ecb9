import { type ActionHistory, type EarlierVersion, hasOutput } from '../history/action-history.ts';
import { getActionId } from '../history/keys.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { ActionComparer, ActionComparison, ActionVersion } from './action-comparer.ts';
import { type Attribution, countNewChanges } from './attribution.ts';
import { getConfiguration, removeConfiguration } from './bazel-paths.ts';
import type { ChangeTracer } from './change-tracer.ts';
import { MAX_CHANGES_PER_ACTION } from './changes.ts';
import { diffArguments } from './command-diff.ts';

/** The earlier action that a miss differs from least. */
export interface Baseline {
  readonly summary: ActionSummary;
  readonly comparison: ActionComparison;
  readonly attribution: Attribution;
  /** False if a version that could not be examined might have been chosen instead. */
  readonly isClosest: boolean;
}

export interface SearchResult {
  readonly baseline?: Baseline;
  /** Without a baseline, these are an earlier version whose definition is lost, and one in another configuration. */
  readonly lost?: ActionSummary;
  /** True if there is no baseline, but not all of the history could be searched. */
  readonly isCut?: boolean;
  readonly otherConfiguration?: { readonly summary: ActionSummary; readonly name: string | undefined };
}

export interface SearchDeps {
  readonly history: ActionHistory;
  readonly comparer: ActionComparer;
  readonly tracer: ChangeTracer;
  /** The most earlier versions to compare one action with. */
  readonly maxComparisons: number;
}

/** An earlier version, with its comparison unless its definition is lost. */
interface Candidate extends EarlierVersion {
  readonly comparison?: ActionComparison;
}

/** At most this many actions are loaded to see whether they are versions of one miss. */
const MAX_LOADED = 1000;
/** A version whose inputs cannot be compared counts as if this many had changed. It loses to a few known changes. */
const UNKNOWN_DISTANCE = 3.5;

/**
 * Searches the history for the version of an action that differs least from it. The distance is the number of changes
 * that the build's earlier misses do not already account for, and the first of equally close versions wins.
 *
 * `prepare` reads the first candidate, and may run for many actions at once. `finish` needs the earlier misses explained.
 */
export class BaselineSearch {
  readonly #deps: SearchDeps;
  readonly #version: ActionVersion;
  readonly #candidates: AsyncGenerator<Candidate, boolean>;
  #first: IteratorResult<Candidate, boolean> | undefined;
  #otherConfiguration: SearchResult['otherConfiguration'];

  constructor(deps: SearchDeps, version: ActionVersion) {
    this.#deps = deps;
    this.#version = version;
    this.#candidates = this.#listCandidates();
  }

  async prepare(): Promise<void> {
    this.#first = await this.#candidates.next();
  }

  async finish(): Promise<SearchResult> {
    let best: (Baseline & { readonly distance: number; readonly isLatestOwn: boolean }) | undefined;
    let lost: ActionSummary | undefined;
    let hasGap = false;
    let step = this.#first ?? (await this.#candidates.next());
    for (; !step.done; step = await this.#candidates.next()) {
      const { summary, comparison, isOwn } = step.value;
      if (comparison) {
        const limit = Math.min(MAX_CHANGES_PER_ACTION, best ? best.distance + best.attribution.own.size : Infinity);
        const attribution = await this.#deps.tracer.attribute(comparison, this.#version, limit);
        const distance = measureDistance(attribution, comparison);
        // Past the limit the attribution is only partial.
        if (!best || (distance < best.distance && attribution.own.size <= limit)) {
          best = { summary, comparison, attribution, distance, isClosest: !hasGap, isLatestOwn: isOwn && !best };
        }
        // A miss differs in something, so one change cannot be bettered unless an earlier miss may account for it.
        if (best.distance <= (best.attribution.upstream ? 0 : 1)) return { baseline: best };
        hasGap ||= !attribution.isCertain;
      } else {
        lost ??= summary;
        hasGap = true;
      }
    }
    if (!best) return { lost, otherConfiguration: this.#otherConfiguration, isCut: !step.value };
    // What differs from the workspace's own last version is what its user changed, whatever else there was.
    const isClosest = best.isClosest && (best.isLatestOwn || (step.value && !hasGap));
    return { baseline: { ...best, isClosest } };
  }

  /** Yields each distinct earlier version that has some of the same outputs. Returns whether those were all. */
  async *#listCandidates(): AsyncGenerator<Candidate, boolean> {
    const { history, comparer, maxComparisons } = this.#deps;
    const version = this.#version;
    const tried = new Set([getActionId(version.summary)]);
    const versions = history.listVersions(version);
    for (let comparisons = 0; ; ) {
      const { done, value } = await versions.next();
      if (done) return value;
      const { summary, isOwn } = value;
      if (tried.has(getActionId(summary))) continue;
      if (comparisons === maxComparisons || tried.size > MAX_LOADED) return false;
      tried.add(getActionId(summary));
      // One version in another configuration is enough to say that the action was built there.
      if (this.#otherConfiguration && summary.output !== '' && !hasOutput(version, summary.output)) continue;
      const earlier = await comparer.load(summary);
      if (!earlier) {
        if (summary.outcome !== 'missed' && hasOutput(version, summary.output)) yield value;
      } else if (isSameList(earlier.outputs, version.outputs)) {
        comparisons++;
        yield { summary, isOwn, comparison: await comparer.compare(earlier, version) };
      } else if (isSameList(earlier.outputs.map(removeConfiguration), version.outputs.map(removeConfiguration))) {
        this.#otherConfiguration ??= { summary, name: getConfiguration(earlier.outputs[0] ?? '') };
      } else if (sharesOutputs(earlier, version)) {
        comparisons++;
        const comparison = addOutputChange(await comparer.compare(earlier, version), earlier, version);
        yield { summary, isOwn, comparison };
      }
    }
  }
}

function measureDistance(attribution: Attribution, { inputs }: ActionComparison): number {
  const count = countNewChanges(attribution);
  if (inputs.isComplete) return count;
  // Unknown inputs are among the own changes, unless they were put down to an earlier miss.
  return attribution.upstream ? count : count + UNKNOWN_DISTANCE - 1;
}

/** An action can gain or lose an output. The action that writes a test's report is not a version of that test. */
function sharesOutputs(a: ActionVersion, b: ActionVersion): boolean {
  if (b.summary.mnemonic === 'TestRunner' && Math.min(a.outputs.length, b.outputs.length) === 1) return false;
  const outputs = new Set(a.outputs);
  return b.outputs.some((path) => outputs.has(path));
}

/** Reports that the outputs differ, unless a change to the command may be why. */
function addOutputChange(comparison: ActionComparison, before: ActionVersion, after: ActionVersion): ActionComparison {
  if (comparison.command.length > 0) return comparison;
  const [first] = diffArguments(before.outputs, after.outputs);
  return {
    ...comparison,
    command: [{ kind: 'setting', name: 'list of outputs', before: first?.before ?? '', after: first?.after ?? '' }],
  };
}

/** `isDeepStrictEqual` takes several times as long, and this runs for every version of every miss. */
function isSameList(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((item, index) => item === b[index]);
}
