import { LRUCache } from 'lru-cache';
import type { ExecutionLogSource, SpawnDiffer, SpawnRef } from '../execution-log/execution-log.ts';
import { computeActionKey } from '../history/keys.ts';
import type { StoredHistory } from '../history/stored-history.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import { type ActionDefinition, type ActionReader, getRootRelativeOutputs } from './action-reader.ts';
import { diffCommands } from './command-diff.ts';
import { type ComparableCommand, toComparableCommand } from './comparable-command.ts';
import { diffListings, type InputDiff, type InputListing, UNKNOWN_INPUTS } from './input-diff.ts';
import { TreeDiffer } from './tree-diff.ts';
import type { ActionDifference } from './views.ts';

/** An action whose definition is known, from an execution log or else from the CAS. */
export interface ActionVersion {
  readonly summary: ActionSummary;
  /** The declared output paths, sorted and relative to the input root. */
  readonly outputs: readonly string[];
  readonly isCacheable: boolean;
  readonly logged?: SpawnRef;
  readonly stored?: ActionDefinition;
}

export interface ActionComparison {
  readonly instance: string;
  /** The differences in all but the inputs. */
  readonly command: readonly ActionDifference[];
  readonly inputs: InputDiff;
}

/**
 * A log and a tree in the CAS share no structure, so they are compared file by file. These bound the files of one action
 * and of one explanation.
 */
const MAX_LISTED_INPUTS = 200_000;
const MAX_TOTAL_LISTED_INPUTS = 20_000_000;
const MAX_CACHED_LOOKUPS = 10_000;
const SAME_COMMAND: readonly ActionDifference[] = [];

interface ComparerDeps {
  readonly reader: ActionReader;
  readonly executionLogs: ExecutionLogSource;
  readonly stored: StoredHistory;
  readonly signal: AbortSignal;
}

/** Loads actions' definitions and compares them, from whichever of the CAS and the execution logs has them. */
export class ActionComparer {
  readonly #deps: ComparerDeps;
  readonly #trees: TreeDiffer;
  readonly #spawns: SpawnDiffer;
  /** The keys of the actions that no build has logged. */
  readonly #neverLogged = new LRUCache<string, true>({ max: MAX_CACHED_LOOKUPS });
  #listedInputs = 0;

  constructor(deps: ComparerDeps) {
    this.#deps = deps;
    this.#trees = new TreeDiffer(deps.reader);
    this.#spawns = deps.executionLogs.createDiffer();
  }

  /** Returns undefined if no log has the action, and the CAS never had it or has lost it. */
  async load(summary: ActionSummary): Promise<ActionVersion | undefined> {
    let logged = await this.#findInOwnLog(summary);
    const stored = logged ? undefined : await this.#readStored(summary);
    if (stored) {
      return { summary, stored, outputs: getRootRelativeOutputs(stored), isCacheable: !stored.action.doNotCache };
    }
    logged ??= await this.#findInOtherLogs(summary);
    if (!logged) return undefined;
    const { log, spawn } = logged;
    return { summary, logged, outputs: log.listOutputPaths(spawn), isCacheable: log.getSpawn(spawn).isCacheable };
  }

  getCommand({ logged, stored }: Pick<ActionVersion, 'logged' | 'stored'>): ComparableCommand {
    return logged ? logged.log.getCommand(logged.spawn) : toComparableCommand(stored as ActionDefinition);
  }

  async compare(before: ActionVersion, after: ActionVersion): Promise<ActionComparison> {
    const { instance } = after.summary;
    if (before.logged && after.logged) return this.#compareSpawns(instance, before.logged, after.logged);
    const oldStored = before.stored ?? (await this.#readStored(before.summary));
    const newStored = after.stored ?? (await this.#readStored(after.summary));
    const fromCas = oldStored && newStored && (await this.#compareStored(instance, oldStored, newStored));
    if (fromCas?.inputs.isComplete) return fromCas;

    const oldLogged = before.logged ?? (await this.#findInOtherLogs(before.summary));
    const newLogged = after.logged ?? (await this.#findInOtherLogs(after.summary));
    if (oldLogged && newLogged) return this.#compareSpawns(instance, oldLogged, newLogged);
    const command = fromCas?.command ?? diffCommands(this.getCommand(before), this.getCommand(after));
    // Trying the tree first saves listing a spawn when the other action never had its tree uploaded.
    const [stored, logged] = oldLogged ? [newStored, oldLogged] : [oldStored, newLogged];
    const tree = stored && logged && (await this.#list((max) => this.#trees.list(instance, stored.inputRoot, max)));
    const spawn = tree && logged && (await this.#list((max) => logged.log.listInputs(logged.spawn, max)));
    if (!tree || !spawn) return { instance, command, inputs: fromCas?.inputs ?? UNKNOWN_INPUTS };
    return { instance, command, inputs: oldLogged ? diffListings(spawn, tree) : diffListings(tree, spawn) };
  }

  #compareSpawns(instance: string, before: SpawnRef, after: SpawnRef): ActionComparison {
    const isSameCommand = before.log.hashCommand(before.spawn) === after.log.hashCommand(after.spawn);
    const command = isSameCommand
      ? SAME_COMMAND
      : diffCommands(before.log.getCommand(before.spawn), after.log.getCommand(after.spawn));
    return { instance, command, inputs: this.#spawns.diff(before, after) };
  }

  async #compareStored(instance: string, before: ActionDefinition, after: ActionDefinition): Promise<ActionComparison> {
    const command = diffCommands(toComparableCommand(before), toComparableCommand(after));
    return { instance, command, inputs: await this.#trees.diff(instance, before.inputRoot, after.inputRoot) };
  }

  async #list(
    list: (maxCount: number) => Promise<InputListing | undefined> | InputListing | undefined,
  ): Promise<InputListing | undefined> {
    if (this.#listedInputs >= MAX_TOTAL_LISTED_INPUTS) return undefined;
    const listing = await list(MAX_LISTED_INPUTS);
    this.#listedInputs += listing?.size ?? 0;
    return listing;
  }

  #readStored(summary: ActionSummary): Promise<ActionDefinition | undefined> | undefined {
    return summary.action === '' ? undefined : this.#deps.reader.readDefinition(summary);
  }

  async #findInOwnLog({ build, spawn, action }: ActionSummary): Promise<SpawnRef | undefined> {
    if (spawn === undefined) return undefined;
    const { log } = await this.#deps.executionLogs.load({ id: build }, this.#deps.signal);
    // A build that starts again under the same id replaces its log.
    return log && spawn < log.spawnCount && log.getSpawn(spawn).digest === action ? { log, spawn } : undefined;
  }

  async #findInOtherLogs(summary: ActionSummary): Promise<SpawnRef | undefined> {
    const key = computeActionKey(summary);
    if (this.#neverLogged.has(key)) return undefined;
    const run = (await this.#deps.stored.findRuns(key)).find(({ spawn }) => spawn !== undefined);
    const logged = run && (await this.#findInOwnLog(run));
    if (!logged) this.#neverLogged.set(key, true);
    return logged;
  }
}
