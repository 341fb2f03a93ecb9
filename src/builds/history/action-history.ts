import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildRow } from '../tables.ts';
import { computeSlotKey, UNKNOWN_OUTPUT } from './keys.ts';
import type { LoadedBuilds } from './loaded-builds.ts';
import { isSameWorkspace } from './related-builds.ts';
import { MAX_STORED_VERSIONS, type StoredHistory } from './stored-history.ts';

/** An action whose earlier versions are wanted, with its declared outputs. */
export interface VersionQuery {
  readonly summary: ActionSummary;
  readonly outputs: readonly string[];
}

/** An action of another build that has the same instance, target and mnemonic, and that may have the same outputs. */
export interface EarlierVersion {
  readonly summary: ActionSummary;
  /** True if it shows what the workspace of the build that is being explained had before. */
  readonly isOwn: boolean;
}

/** Lists the versions that an action may be compared with. Among equally close ones, the first is to be preferred. */
export interface ActionHistory {
  /** Announces the actions that will be asked about next. */
  prepare(queries: readonly VersionQuery[]): void;
  /** The iterator returns false if there are more versions than it listed. */
  listVersions(query: VersionQuery): AsyncGenerator<EarlierVersion, boolean>;
}

/** An action is stored under one of its outputs, so its versions are looked up by at most this many of them. */
const MAX_OUTPUTS_TRIED = 32;

/** The history of all builds that are kept: first that of the related builds, in their order, and then the latest. */
export class FullHistory implements ActionHistory {
  readonly #build: BuildRow;
  readonly #related: readonly BuildRow[];
  readonly #loaded: LoadedBuilds;
  readonly #stored: StoredHistory;
  #queries: readonly VersionQuery[] = [];
  /** The slots of the announced actions. They are prefetched when the related builds first leave a question open. */
  #slots: Promise<Map<ActionSummary, string[]>> | undefined;

  constructor(build: BuildRow, related: readonly BuildRow[], loaded: LoadedBuilds, stored: StoredHistory) {
    this.#build = build;
    this.#related = related;
    this.#loaded = loaded;
    this.#stored = stored;
  }

  prepare(queries: readonly VersionQuery[]): void {
    this.#queries = queries;
    this.#slots = undefined;
  }

  async *listVersions(query: VersionQuery): AsyncGenerator<EarlierVersion, boolean> {
    const action = query.summary;
    const outputs = listLookupOutputs(query);
    for (const build of this.#related) {
      const isOwn = isSameWorkspace(build, this.#build);
      for (const summary of await this.#loaded.findVersions(build, action, outputs)) {
        const isRelevant = isOwn || build.author === this.#build.author || wasShared(summary);
        if (isRelevant && summary.start <= action.start) yield { summary, isOwn };
      }
    }
    this.#slots ??= this.#prefetch();
    const stored = await this.#stored.findVersions((await this.#slots).get(action) ?? listSlots(query), action.start);
    for (const summary of stored) yield { summary, isOwn: false };
    return stored.length < MAX_STORED_VERSIONS;
  }

  async #prefetch(): Promise<Map<ActionSummary, string[]>> {
    const slots = new Map(this.#queries.map((query) => [query.summary, listSlots(query)]));
    await this.#stored.prefetch('slot', [...new Set([...slots.values()].flat())]);
    return slots;
  }
}

/**
 * The state of one build, for comparing another with it. An incremental build does not request what it has up to date,
 * so `builds` is that build followed by the earlier ones of its workspace, newest first.
 */
export function createBuildHistory(builds: readonly BuildRow[], loaded: LoadedBuilds): ActionHistory {
  return {
    prepare() {},
    async *listVersions(query) {
      for (const build of builds) {
        const versions = await loaded.findVersions(build, query.summary, listLookupOutputs(query));
        for (const summary of versions) yield { summary, isOwn: true };
        if (versions.some(({ output }) => hasOutput(query, output))) break;
      }
      return true;
    },
  };
}

/** Whether `path`, the `output` of another summary, is one of an action's outputs. */
export function hasOutput({ summary, outputs }: VersionQuery, path: string): boolean {
  return path !== UNKNOWN_OUTPUT && (path === summary.output || outputs.includes(path.replace(/\/$/, '')));
}

/** An action that somebody else missed and stored nothing for never reached the cache, so nobody could have hit it. */
function wasShared({ outcome }: ActionSummary): boolean {
  return outcome !== 'missed';
}

function listLookupOutputs({ summary, outputs }: VersionQuery): string[] {
  const declared = outputs.slice(0, MAX_OUTPUTS_TRIED);
  // Only a result shows that an output is a directory, and it then ends the path with a slash.
  const asDirectories = summary.outcome === 'ran' ? [] : declared.map((path) => `${path}/`);
  return [...new Set([summary.output, ...declared, ...asDirectories, UNKNOWN_OUTPUT])];
}

function listSlots(query: VersionQuery): string[] {
  return listLookupOutputs(query).map((output) => computeSlotKey(query.summary, output));
}
