import { LRUCache } from 'lru-cache';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { getActionId } from '../history/keys.ts';
import type { StoredHistory } from '../history/stored-history.ts';
import { type ActionSummary, toActionRef } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import type { ActionComparer, ActionComparison, ActionVersion } from './action-comparer.ts';
import type { ActionReader } from './action-reader.ts';
import { type Attribution, mergeAttributions, NO_ATTRIBUTION, type UpstreamMiss } from './attribution.ts';
import { getRunfilePath, isInputManifest, isParamFile, isStampFile, mayBeGenerated } from './bazel-paths.ts';
import {
  type Change,
  createDifferenceChange,
  createNondeterminismChange,
  createUnnamedChange,
  MAX_CHANGES_PER_ACTION,
  mergeChanges,
  toChanges,
} from './changes.ts';
import { diffArguments } from './command-diff.ts';
import { concealArguments } from './comparable-command.ts';
import type { InputDiff } from './input-diff.ts';
import {
  type ChangedFile,
  isSameFile,
  MIN_DISTINCTIVE_SIZE,
  type OutputIndex,
  parseChangedFile,
} from './output-index.ts';
import { selectOwnDifferences } from './own-arguments.ts';
import type { ActionDifference } from './views.ts';
import { MISS_NOTES } from './wording.ts';

interface TracerDeps {
  readonly comparer: ActionComparer;
  readonly reader: ActionReader;
  readonly stored: StoredHistory;
  /** The misses of this build that have been explained so far. */
  readonly misses: OutputIndex<UpstreamMiss>;
}

/** One explanation follows at most this many generated files back to the actions that made them. */
const MAX_TRACED_FILES = 20_000;
const MAX_TRACE_DEPTH = 100;
/** Several versions of an action may give the same file. This many of those on each side are compared. */
const MAX_PRODUCERS_COMPARED = 6;
const MAX_MENTIONED_FILES = 200;
const UNKNOWN_INPUT = toChanges([createUnnamedChange('unknown', MISS_NOTES.noTree)]);

/**
 * Finds the changes behind the differences between two actions. A changed source is a change itself. A changed output of
 * one of this build's misses inherits that miss's changes. Any other generated file is traced: the actions that made its
 * two versions are compared in turn. Calls must not overlap.
 */
export class ChangeTracer {
  readonly #deps: TracerDeps;
  readonly #byDiff = new WeakMap<InputDiff, Attribution>();
  readonly #traced = new LRUCache<string, Attribution>({ max: MAX_TRACED_FILES });
  /** The files that are being traced. An action that copies a file may seem to have made its own input. */
  readonly #inProgress = new Set<string>();
  #traceCount = 0;

  constructor(deps: TracerDeps) {
    this.#deps = deps;
  }

  /** It may stop early, with part of the answer, once it has found more than `limit` own changes. */
  async attribute(
    comparison: ActionComparison,
    after: ActionVersion,
    limit = MAX_CHANGES_PER_ACTION,
  ): Promise<Attribution> {
    const { instance, command, inputs } = comparison;
    const isUnknown = !inputs.isComplete && inputs.differences.length + inputs.nested.length === 0;
    const found = isUnknown ? this.#inferFromCommand(after) : await this.#attributeInputs(instance, inputs, limit);
    if (command.length + found.manifests.length === 0) return found;
    const toOwnChanges = (differences: readonly ActionDifference[]): Change[] =>
      selectOwnDifferences(differences, found.movedInputs).map((difference) => createDifferenceChange(difference));
    const isCertain = found.isCertain && found.movedInputs.length < MAX_CHANGES_PER_ACTION;
    let result = addOwnChanges({ ...found, manifests: [], isCertain }, toOwnChanges(command));
    for (const manifest of found.manifests) {
      const args = isParamFile(manifest.name) ? await this.#diffParamFile(instance, manifest) : undefined;
      if (args) result = addOwnChanges(result, toOwnChanges(args));
      else if (found.movedInputs.length === 0) result = mergeAttributions(result, blameManifest(manifest));
      // The added or removed inputs explain a change to the file, but it may hold another change too.
      else if (isParamFile(manifest.name)) result = { ...result, isCertain: false };
    }
    return result;
  }

  /** With no inputs to compare, the generated files on the command line show which misses the action may follow. */
  #inferFromCommand(version: ActionVersion): Attribution {
    const { comparer, misses } = this.#deps;
    const commandLine = comparer.getCommand(version).arguments.join(' ');
    const mentioned = [...new Set(commandLine.match(/bazel-out\/[^\s'";:,)]+/g))].slice(0, MAX_MENTIONED_FILES);
    const upstream = mentioned.flatMap((path) => misses.findByPath(path) ?? []).filter(({ passedOn }) => passedOn.size);
    const inferred = upstream.map(inheritFrom).reduce(mergeAttributions, NO_ATTRIBUTION);
    return { ...inferred, own: inferred.upstream ? inferred.own : UNKNOWN_INPUT, isCertain: false };
  }

  async #attributeInputs(instance: string, diff: InputDiff, limit: number): Promise<Attribution> {
    const known = this.#byDiff.get(diff);
    if (known) return known;
    let result = diff.isComplete ? NO_ATTRIBUTION : { ...NO_ATTRIBUTION, isCertain: false };
    for (const difference of diff.differences) {
      if (result.own.size > limit) break;
      result = mergeAttributions(
        result,
        this.#attributeLocally(difference) ?? (await this.#trace(instance, difference)),
      );
    }
    for (const nested of diff.nested) {
      if (result.own.size > limit) break;
      const part = this.#byDiff.get(nested) ?? (await this.#attributeInputs(instance, nested, limit));
      result = mergeAttributions(result, part);
    }
    if (result.own.size <= limit || limit >= MAX_CHANGES_PER_ACTION) this.#byDiff.set(diff, result);
    return result;
  }

  /** Returns undefined for a file that has to be traced. */
  #attributeLocally(difference: ActionDifference): Attribution | undefined {
    const { name, before, after } = difference;
    const movedInputs = before === undefined || after === undefined ? [name] : NO_ATTRIBUTION.movedInputs;
    if (!mayBeGenerated(name) || isStampFile(name) || after === undefined) {
      return { ...blameInput(difference), movedInputs };
    }
    const file = parseChangedFile(name, after);
    const miss = this.#deps.misses.find(file);
    // If the miss gave the same file as before, its changes are not why this file differs.
    const isOld = file.hash !== '' && miss?.earlierRuns.some(({ outputs }) => outputs.includes(file.hash));
    const isNew = miss && miss.passedOn.size > 0 && !isOld;
    if (isNew) return { ...inheritFrom(miss), movedInputs };
    return before === undefined ? { ...blameInput(difference), movedInputs } : undefined;
  }

  async #trace(instance: string, difference: ActionDifference): Promise<Attribution> {
    const { name, before, after } = difference;
    const key = `${before} ${after} ${name}`;
    const known = this.#traced.get(key);
    if (known) return known;
    if (this.#inProgress.has(key) || this.#inProgress.size >= MAX_TRACE_DEPTH || this.#traceCount >= MAX_TRACED_FILES) {
      return blameUntraced(difference);
    }
    this.#traceCount++;
    this.#inProgress.add(key);
    try {
      const attribution = await this.#compareProducers(instance, difference);
      this.#traced.set(key, attribution);
      return attribution;
    } finally {
      this.#inProgress.delete(key);
    }
  }

  async #compareProducers(instance: string, difference: ActionDifference): Promise<Attribution> {
    const { name } = difference;
    const newFile = parseChangedFile(name, difference.after);
    const miss = this.#deps.misses.find(newFile);
    const newProducers = miss ? [miss.summary] : await this.#findProducers(instance, newFile);
    const oldProducers = await this.#findProducers(instance, parseChangedFile(name, difference.before));
    if (newProducers.length + oldProducers.length === 0) {
      if (isInputManifest(name)) return { ...NO_ATTRIBUTION, manifests: [difference] };
      // A file in a runfiles tree that no action made is a source. A result does not list the files of a directory.
      const runfile = getRunfilePath(name);
      if (runfile !== undefined && !(await this.#deps.stored.isInOutputDirectory(runfile)))
        return blameInput(difference);
    }
    let best: Attribution | undefined;
    for (const newProducer of newProducers) {
      for (const oldProducer of oldProducers) {
        const found = await this.#attributeProducers(oldProducer, newProducer, difference);
        if (found && (!best || rateTrace(found) < rateTrace(best))) best = found;
        if (best?.isCertain) return { ...best, ownInputs: [difference] };
      }
    }
    return best ? { ...best, ownInputs: [difference] } : blameUntraced(difference);
  }

  /** Returns all changes between two actions as own ones, or undefined if the actions cannot be compared. */
  async #attributeProducers(
    oldProducer: ActionSummary,
    newProducer: ActionSummary,
    difference: ActionDifference,
  ): Promise<Attribution | undefined> {
    const { comparer } = this.#deps;
    if (getActionId(oldProducer) === getActionId(newProducer)) {
      const nondeterminism = { ...toActionRef(newProducer), otherBuild: oldProducer.build, outputs: [difference] };
      return addOwnChanges(NO_ATTRIBUTION, [createNondeterminismChange(nondeterminism)]);
    }
    const before = await comparer.load(oldProducer);
    const after = await comparer.load(newProducer);
    if (!before || !after || before.outputs[0] !== after.outputs[0]) return undefined;
    const { own, inherited, isCertain } = await this.attribute(await comparer.compare(before, after), after);
    const all = [...mergeChanges(own, inherited).values()];
    if (all.length <= 1) return all.length === 0 ? undefined : { ...NO_ATTRIBUTION, own: toChanges(all), isCertain };
    // Any one of several changes may be what altered the output. Variables and platforms often differ between people,
    // and seldom do.
    const likely = all.filter(({ kind }) => kind !== 'env' && kind !== 'platform');
    return { ...NO_ATTRIBUTION, own: toChanges(likely.length > 0 ? likely : all), isCertain: false };
  }

  /** Finds the latest distinct actions that produced a file. */
  async #findProducers(instance: string, file: ChangedFile): Promise<ActionSummary[]> {
    const { stored } = this.#deps;
    if (file.hash === '') return [];
    const select = (found: readonly ActionSummary[], isOutput: (path: string) => boolean): ActionSummary[] =>
      found.filter(
        (summary) =>
          summary.instance === instance &&
          [...parseFileLines(summary.outputs)].some(([path, hash]) => hash === file.hash && isOutput(path)),
      );
    const named = await stored.findProducers(file.path, file.hash, { anyName: false });
    let producers = select(named, (path) => path === file.path);
    if (producers.length === 0) {
      const isDistinctive = file.size >= MIN_DISTINCTIVE_SIZE;
      const found = isDistinctive ? await stored.findProducers(file.path, file.hash, { anyName: true }) : named;
      producers = select(found, (path) => isSameFile(file, path));
    }
    const distinct = new Map(producers.map((summary) => [getActionId(summary), summary]));
    return [...distinct.values()].slice(0, MAX_PRODUCERS_COMPARED);
  }

  /** Returns undefined unless the CAS has both versions, as it does for actions that ran remotely. */
  async #diffParamFile(instance: string, { before, after }: ActionDifference): Promise<ActionDifference[] | undefined> {
    const read = async (side = ''): Promise<string[] | undefined> => {
      if (parseChangedFile('', side).hash === '') return undefined;
      const text = await this.#deps.reader.readText(instance, parseDigestText(side.split(' ')[0] as string, 'input'));
      return text === undefined ? undefined : concealArguments(text.split('\n'));
    };
    const [oldArguments, newArguments] = await Promise.all([read(before), read(after)]);
    return oldArguments && newArguments && diffArguments(oldArguments, newArguments);
  }
}

/** Fewer changes are better, and a certain answer is better than an uncertain one with as many. */
function rateTrace({ own, isCertain }: Attribution): number {
  return own.size + (isCertain ? 0 : 0.5);
}

function inheritFrom(miss: UpstreamMiss): Attribution {
  return { ...NO_ATTRIBUTION, inherited: miss.passedOn, upstream: miss, isCertain: miss.isCertain };
}

function addOwnChanges(attribution: Attribution, changes: readonly Change[]): Attribution {
  return mergeAttributions(attribution, { ...NO_ATTRIBUTION, own: toChanges(changes) });
}

function blameInput(difference: ActionDifference, note?: string): Attribution {
  return { ...NO_ATTRIBUTION, own: toChanges([createDifferenceChange(difference, note)]), ownInputs: [difference] };
}

function blameUntraced(difference: ActionDifference): Attribution {
  return { ...blameInput(difference, MISS_NOTES.generated), isCertain: false };
}

/** The parameter files of all actions are one change, since a flag that alters one usually alters them all. */
function blameManifest(manifest: ActionDifference): Attribution {
  if (!isParamFile(manifest.name)) return blameInput(manifest, MISS_NOTES.manifest);
  const change = createUnnamedChange('argument', MISS_NOTES.paramFile);
  return { ...NO_ATTRIBUTION, own: toChanges([change]), ownInputs: [manifest] };
}
