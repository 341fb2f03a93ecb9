import { Code, hasCode } from '../../lib/errors.ts';
import { hashFnv1a } from '../../lib/fnv.ts';
import { removeConfiguration } from '../explain/bazel-paths.ts';
import type { ActionRef } from '../explain/views.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildRow } from '../tables.ts';
import { type ActionSources, loadBuildActions } from './build-actions.ts';

/** No more builds are loaded once they hold this many wanted actions, or once this many requests have been read. */
const MAX_ACTIONS = 200_000;
const MAX_REQUESTS = 2_000_000;
/** Actions with no known output share a slot, and each of them is tried for each miss of their target. */
const MAX_ACTIONS_PER_SLOT = 64;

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
    const slots = await loading;
    return outputs
      .flatMap((output) => slots.list(action.target, output))
      .filter(({ instance, mnemonic }) => instance === action.instance && mnemonic === action.mnemonic);
  }

  async #load(build: BuildRow): Promise<ActionsBySlot> {
    if (this.#actionCount >= MAX_ACTIONS || this.#requestCount >= MAX_REQUESTS) return new ActionsBySlot([]);
    this.#requestCount += build.requests;
    const { actions } = await loadBuildActions(this.#sources, build, this.#options).catch((error) => {
      // The build has expired since it was listed.
      if (hasCode(error, Code.NOT_FOUND)) return { actions: [] };
      throw error;
    });
    this.#actionCount += actions.length;
    return new ActionsBySlot(actions);
  }
}

/**
 * Finds one build's actions by their target and the path of an output without its configuration. It holds only checksums
 * of those, so that it keeps no string for each action.
 */
class ActionsBySlot {
  readonly #actions: readonly ActionSummary[];
  /** These two link the positions of the actions that have the same checksum. A link of 0 ends a list. */
  readonly #first = new Map<number, number>();
  readonly #next: Uint32Array;

  constructor(actions: readonly ActionSummary[]) {
    this.#actions = actions;
    this.#next = new Uint32Array(actions.length);
    for (let at = actions.length - 1; at >= 0; at--) {
      const { target, output } = actions[at] as ActionSummary;
      const checksum = computeChecksum(target, removeConfiguration(output));
      this.#next[at] = this.#first.get(checksum) ?? 0;
      this.#first.set(checksum, at);
    }
  }

  list(target: string, output: string): ActionSummary[] {
    const path = removeConfiguration(output);
    const found: ActionSummary[] = [];
    let at = this.#first.get(computeChecksum(target, path));
    for (let count = 0; at !== undefined && count < MAX_ACTIONS_PER_SLOT; count++, at = this.#next[at] || undefined) {
      const action = this.#actions[at] as ActionSummary;
      if (action.target === target && removeConfiguration(action.output) === path) found.push(action);
    }
    return found;
  }
}

function computeChecksum(target: string, path: string): number {
  return hashFnv1a(path, hashFnv1a(target));
}
