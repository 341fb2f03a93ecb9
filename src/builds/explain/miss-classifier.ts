import { forEachConcurrently, splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { ExecutionLogSource } from '../execution-log/execution-log.ts';
import type { ActionHistory } from '../history/action-history.ts';
import { computeActionKey } from '../history/keys.ts';
import type { StoredHistory } from '../history/stored-history.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import { ActionComparer, type ActionComparison, type ActionVersion } from './action-comparer.ts';
import type { ActionReader } from './action-reader.ts';
import type { Attribution, UpstreamMiss } from './attribution.ts';
import { type Baseline, BaselineSearch, type SearchDeps, type SearchResult } from './baseline-search.ts';
import { getConfiguration } from './bazel-paths.ts';
import { ChangeTracer } from './change-tracer.ts';
import {
  type Change,
  type Changes,
  createDifferenceChange,
  createNondeterminismChange,
  createUnnamedChange,
  MAX_CHANGES_PER_ACTION,
  mergeChanges,
  NO_CHANGES,
  toChanges,
} from './changes.ts';
import { findNondeterminism } from './nondeterminism.ts';
import { OutputIndex } from './output-index.ts';
import { findRerunReason, type RerunReason } from './rerun-reasons.ts';
import type { ActionDifference, Nondeterminism, RootCauseReason } from './views.ts';
import { MISS_NOTES } from './wording.ts';

/** Why one action missed the cache. */
interface Classification {
  readonly reason: RootCauseReason;
  readonly note?: string;
  /** The changes that the action missed for, and those of them that no earlier miss accounts for. */
  readonly changes: Changes;
  readonly ownChanges: Changes;
  /** The earliest miss whose outputs brought some of the changes. */
  readonly upstream?: UpstreamMiss;
  readonly isCertain: boolean;
  /** What another build did with the same action, or the action that this one was compared with. */
  readonly baseline?: ActionSummary;
  readonly comparison?: ActionComparison;
  /** The first few changed inputs behind `ownChanges`. */
  readonly ownInputs?: readonly ActionDifference[];
}

export interface ClassifiedMiss extends Classification {
  readonly summary: ActionSummary;
  /** The miss's position among the build's misses. */
  readonly order: number;
  readonly nondeterminism: Omit<Nondeterminism, 'downstream'> | undefined;
}

export interface ClassifierOptions {
  readonly reader: ActionReader;
  readonly executionLogs: ExecutionLogSource;
  readonly stored: StoredHistory;
  readonly history: ActionHistory;
  /** The options of the build's Bazel command. */
  readonly options: readonly string[];
  /** If set, only how an action differs from its baseline is reported, and not why the cache lacked it. */
  readonly onlyCompares: boolean;
  readonly signal: AbortSignal;
}

/** What can be found out about a miss before the earlier ones are explained. */
interface PreparedMiss {
  readonly summary: ActionSummary;
  version?: ActionVersion;
  runs: readonly ActionSummary[];
  rerun?: RerunReason;
  search?: BaselineSearch;
}

const NO_RUNS: readonly ActionSummary[] = [];
const BATCH_LIMITS = { maxCount: 100 };
const MAX_CONCURRENT_READS = 8;
/** The comparisons of one explanation are shared out among its misses, within these bounds for each. */
const COMPARISONS = { total: 400_000, min: 4, max: 256 };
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

/** Finds why each of a build's actions missed the cache. An action must come after those whose outputs it uses. */
export async function* classifyMisses(
  missed: readonly ActionSummary[],
  options: ClassifierOptions,
): AsyncGenerator<ClassifiedMiss[]> {
  const misses = new OutputIndex<UpstreamMiss>();
  const comparer = new ActionComparer(options);
  const share = Math.floor(COMPARISONS.total / missed.length);
  const deps: SearchDeps = {
    history: options.history,
    comparer,
    tracer: new ChangeTracer({ ...options, comparer, misses }),
    maxComparisons: Math.min(COMPARISONS.max, Math.max(COMPARISONS.min, share)),
  };
  let order = 0;
  for (const batch of splitIntoBatches(missed, BATCH_LIMITS)) {
    options.signal.throwIfAborted();
    const classified: ClassifiedMiss[] = [];
    for (const prepared of await prepareBatch(batch, deps, options)) {
      const { summary, version } = prepared;
      const outputs = version?.outputs ?? [...parseFileLines(summary.outputs).keys()];
      const classification = classifyTestReport(summary, outputs, misses) ?? (await classify(prepared, options));
      const miss = toClassifiedMiss(classification, prepared, order++);
      misses.add(await toUpstreamMiss(miss, prepared, options.stored), outputs);
      classified.push(miss);
      await yieldIfDue();
    }
    yield classified;
  }
}

/** Every field is written out, because V8 gives an object that extends a spread one a shape of its own, which is costly. */
function toClassifiedMiss(found: Classification, { summary, runs }: PreparedMiss, order: number): ClassifiedMiss {
  return {
    summary,
    order,
    reason: found.reason,
    note: found.note,
    changes: found.changes,
    ownChanges: found.ownChanges,
    upstream: found.upstream,
    isCertain: found.isCertain,
    baseline: found.baseline,
    comparison: found.comparison,
    ownInputs: found.ownInputs,
    nondeterminism: findNondeterminism(summary, runs),
  };
}

async function prepareBatch(
  batch: readonly ActionSummary[],
  deps: SearchDeps,
  { stored, history, options, onlyCompares }: ClassifierOptions,
): Promise<PreparedMiss[]> {
  const keys = batch.map(computeActionKey);
  await stored.prefetch('action', keys);
  const prepared = batch.map((summary): PreparedMiss => ({ summary, runs: [] }));
  await forEachConcurrently(prepared.entries(), MAX_CONCURRENT_READS, async ([index, miss]) => {
    miss.version = await deps.comparer.load(miss.summary);
    if (onlyCompares) return;
    miss.runs = await stored.findRuns(keys[index] as string, miss.summary.end);
    // A run counts as earlier if it ended before this one started, with 1 ms of tolerance.
    const [write] = await stored.findWritesInOtherScopes(keys[index] as string, miss.summary.start + 1);
    const { summary, version, runs } = miss;
    miss.rerun = findRerunReason({ summary, version, runs, inOtherScope: write?.summary, options });
  });
  const toSearch = prepared.filter(({ version, rerun }) => version && (!rerun || rerun.mayHideChange));
  history.prepare(toSearch.map(({ version }) => version as ActionVersion));
  await forEachConcurrently(toSearch, MAX_CONCURRENT_READS, (miss) => {
    miss.search = new BaselineSearch(deps, miss.version as ActionVersion);
    return miss.search.prepare();
  });
  return prepared;
}

async function classify({ version, rerun, search }: PreparedMiss, options: ClassifierOptions): Promise<Classification> {
  const result = await search?.finish();
  // A change that the comparison found replaces a reason that may hide one.
  if (result?.baseline) {
    const classification = classifyChanges(result.baseline);
    return { ...classification, note: classification.note ?? rerun?.note };
  }
  if (rerun) {
    const { reason, note, baseline } = rerun;
    const kind = reason === 'outputs-evicted' ? 'evicted' : reason;
    return { ...blameChange(reason, createUnnamedChange(kind, note)), baseline };
  }
  if (!version || !result) return blameUnknown(MISS_NOTES.notUploaded);
  return classifyFirstSeen(version, result, options);
}

function classifyChanges({ summary: baseline, comparison, attribution, isClosest }: Baseline): Classification {
  const { own: ownChanges, inherited, upstream, ownInputs } = attribution;
  const { command, inputs } = comparison;
  const changes = mergeChanges(ownChanges, inherited);
  if (changes.size === 0) {
    const note = inputs.isComplete ? MISS_NOTES.onlyEncoding : MISS_NOTES.partOfTree;
    return { ...blameUnknown(note), reason: inputs.isComplete ? 'arguments-changed' : 'input-changed', baseline };
  }
  // The changes include those in a parameter file. An argument that only names a new input is not among them.
  const kinds = new Set([...ownChanges.values()].map(({ kind }) => kind));
  const isDirect = (kind: ActionDifference['kind']): boolean =>
    command.some((difference) => difference.kind === kind) || (kind === 'argument' && ownInputs.length === 0);
  const [, reason = 'input-changed'] = REASON_BY_DIFFERENCE.find(([kind]) => kinds.has(kind) && isDirect(kind)) ?? [];
  const isCertain = attribution.isCertain && isClosest;
  const note = describeDoubt(comparison, reason) ?? describeSearchDoubt(attribution, isClosest);
  return {
    reason,
    note,
    changes,
    ownChanges,
    upstream,
    isCertain,
    baseline,
    comparison: shorten(comparison),
    ownInputs,
  };
}

/** A root cause keeps its comparison until the end, and shows only the first of its differences. */
function shorten(comparison: ActionComparison): ActionComparison {
  const { inputs } = comparison;
  if (inputs.differences.length <= MAX_CHANGES_PER_ACTION) return comparison;
  return { ...comparison, inputs: { ...inputs, differences: inputs.differences.slice(0, MAX_CHANGES_PER_ACTION) } };
}

function describeDoubt({ inputs }: ActionComparison, reason: RootCauseReason): string | undefined {
  if (inputs.isComplete) return undefined;
  if (reason !== 'input-changed') return MISS_NOTES.inputsToo;
  return inputs.differences.length + inputs.nested.length > 0 ? MISS_NOTES.partOfTree : MISS_NOTES.noTree;
}

function describeSearchDoubt({ isCertain, upstream }: Attribution, isClosest: boolean): string | undefined {
  if (!isClosest) return MISS_NOTES.notClosest;
  return isCertain || upstream?.isCertain === false ? undefined : MISS_NOTES.traced;
}

function classifyFirstSeen(
  { outputs }: ActionVersion,
  { lost, otherConfiguration, isCut }: SearchResult,
  { onlyCompares }: ClassifierOptions,
): Classification {
  if (lost) return { ...blameUnknown(MISS_NOTES.baselineEvicted), baseline: lost };
  if (isCut && !otherConfiguration) return blameUnknown(MISS_NOTES.notClosest);
  if (!otherConfiguration) {
    return blameChange('first-seen', createUnnamedChange('new', onlyCompares ? MISS_NOTES.notInOther : undefined));
  }
  // Bazel puts the outputs of each configuration, such as `-c opt`, in their own directory.
  const { name: before, summary: baseline } = otherConfiguration;
  const after = getConfiguration(outputs[0] ?? '');
  const change = createDifferenceChange({ kind: 'setting', name: 'configuration', before, after });
  return { ...blameChange('first-seen', change), baseline };
}

/**
 * If a test writes no XML report, Bazel runs a second `TestRunner` action whose only output is that report. This puts
 * that second action down to whatever made the test itself run.
 */
function classifyTestReport(
  { mnemonic }: ActionSummary,
  [output = '', ...others]: readonly string[],
  misses: OutputIndex<UpstreamMiss>,
): Classification | undefined {
  const upstream = mnemonic === 'TestRunner' && others.length === 0 ? misses.findByPath(output) : undefined;
  if (!upstream) return undefined;
  const { passedOn: changes, isCertain } = upstream;
  return { reason: 'input-changed', changes, ownChanges: NO_CHANGES, upstream, isCertain };
}

async function toUpstreamMiss(
  miss: ClassifiedMiss,
  { runs }: PreparedMiss,
  stored: StoredHistory,
): Promise<UpstreamMiss> {
  const { summary, order, changes, isCertain, baseline, comparison, reason, nondeterminism } = miss;
  const upstream = { summary, order, isCertain, passedOn: changes, earlierRuns: NO_RUNS };
  // A test's log is new every time, and only the action that writes its report reads it.
  if (reason === 'first-seen' || summary.mnemonic === 'TestRunner') return upstream;
  if (comparison && baseline) {
    // The outputs of a hit are not recorded, but those of the run that stored its result are.
    const hasOutputs = baseline.outcome === 'ran' || baseline.outputs !== '';
    const earlier = hasOutputs ? [baseline] : await stored.findRuns(computeActionKey(baseline));
    return { ...upstream, earlierRuns: earlier };
  }
  if (!nondeterminism) return { ...upstream, passedOn: NO_CHANGES };
  // An action may go back to an output that it has had before, and then that output is not new.
  const passedOn = toChanges([createNondeterminismChange(nondeterminism)]);
  return { ...upstream, passedOn, earlierRuns: runs };
}

function blameChange(reason: RootCauseReason, change: Change): Classification {
  const changes = toChanges([change]);
  return { reason, note: change.note, changes, ownChanges: changes, isCertain: true };
}

function blameUnknown(note: string): Classification {
  return { ...blameChange('first-seen', createUnnamedChange('unknown', note)), isCertain: false };
}
