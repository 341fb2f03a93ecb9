import { Code, hasCode } from '../../lib/errors.ts';
import { removeConfiguration } from '../explain/bazel-paths.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildRow } from '../tables.ts';
import type { ActionRef } from '../views.ts';
import { type ActionSources, loadBuildActions } from './build-actions.ts';

/** No more builds are loaded once they hold this many wanted actions, or once this many requests have been read. */
const MAX_ACTIONS = 200_000;
const MAX_REQUESTS = 2_000_000;
/** Actions with no known output share a slot, and each of them is tried for each miss of their target. */
const MAX_ACTIONS_PER_SLOT = 64;

/** One build's actions, by their target and then by the path of an output without its configuration. */
type ActionsBySlot = Map<string, Map<string, ActionSummary[]>>;

/**
 * Loads what other builds did with some targets, each build when it is first asked for. Unlike the database, it knows
 * every action that a build had, cache hits included.
 */
export class LoadedBuilds {
  readonly #sources: ActionSources;
  readonly #options: { readonly targets: ReadonlySet<string>; readonly signal: AbortSignal };
  readonly #builds = new Map<string, Promise<ActionsBySlot>>();
  #actionCount = 0;
  #requestCount = 0;

  constructor(sources: ActionSources, targets: ReadonlySet<string>, signal: AbortSignal) {
    this.#sources = sources;
    this.#options = { targets, signal };
  }

  /** Finds a build's actions that have the instance, target and mnemonic of `action`, and one of the outputs. */
  async findVersions(build: BuildRow, action: ActionRef, outputs: readonly string[]): Promise<ActionSummary[]> {
    const loading = this.#builds.get(build.id) ?? this.#load(build);
    this.#builds.set(build.id, loading);
    const byOutput = (await loading).get(action.target);
    if (!byOutput) return [];
    const versions: ActionSummary[] = [];
    for (const output of outputs) {
      for (const version of byOutput.get(removeConfiguration(output)) ?? []) {
        if (version.instance === action.instance && version.mnemonic === action.mnemonic) versions.push(version);
      }
    }
    return versions;
  }

  async #load(build: BuildRow): Promise<ActionsBySlot> {
    const byTarget: ActionsBySlot = new Map();
    if (this.#actionCount >= MAX_ACTIONS || this.#requestCount >= MAX_REQUESTS) return byTarget;
    this.#requestCount += build.requests;
    const { actions } = await loadBuildActions(this.#sources, build, this.#options).catch((error) => {
      // The build has expired since it was listed.
      if (hasCode(error, Code.NOT_FOUND)) return { actions: [] };
      throw error;
    });
    this.#actionCount += actions.length;
    for (const action of actions) {
      const byOutput = byTarget.get(action.target) ?? new Map<string, ActionSummary[]>();
      byTarget.set(action.target, byOutput);
      const output = removeConfiguration(action.output);
      const versions = byOutput.get(output);
      // Most slots hold one action, and pushing it onto an empty array would reserve room for many.
      if (!versions) byOutput.set(output, [action]);
      else if (versions.length < MAX_ACTIONS_PER_SLOT) versions.push(action);
    }
    return byTarget;
  }
}
