import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration, MINUTE } from '../../lib/units.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { getBuildState } from '../build-queries.ts';
import { type ActionHistory, createBuildHistory, FullHistory } from '../history/action-history.ts';
import { loadBuildActions } from '../history/build-actions.ts';
import { type HistoryDeps, HistoryIndexer } from '../history/indexer.ts';
import { getActionId } from '../history/keys.ts';
import { LoadedBuilds } from '../history/loaded-builds.ts';
import { listRelatedBuilds, listWorkspaceBuilds } from '../history/related-builds.ts';
import { StoredHistory } from '../history/stored-history.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { RequestTable } from '../requests/table.ts';
import { isTrustedBy } from '../scopes.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import { ActionReader } from './action-reader.ts';
import { createExplanation, MAX_NONDETERMINISTIC } from './explanation.ts';
import type { ClassifierOptions } from './miss-classifier.ts';
import { findNondeterminism } from './nondeterminism.ts';
import { readStoredExplanation, storeExplanation } from './stored-explanations.ts';
import type { Explanation, Nondeterminism } from './views.ts';

const TIMEOUT = 5 * MINUTE;
const MAX_QUEUED_EXPLANATIONS = 32;

/**
 * Explains why a build missed the cache, or how it differs from another build, and keeps the history that this needs.
 * It works on one build at a time, which bounds its memory.
 */
export class Explainer {
  readonly #deps: HistoryDeps;
  readonly #indexer: HistoryIndexer;
  readonly #queue = new SerialQueue(createQueueLimit('explanations', MAX_QUEUED_EXPLANATIONS));

  constructor(deps: HistoryDeps) {
    this.#deps = deps;
    this.#indexer = new HistoryIndexer(deps);
  }

  /** Adds a build's actions to the history, given all of its requests. Returns the bytes that they take there. */
  index(build: BuildRow, table: RequestTable, signal: AbortSignal): Promise<number> {
    return this.#runQueued(signal, async (limited) => {
      await this.#indexer.index(build, limited, table);
      return this.#indexer.measure(build.id);
    });
  }

  /** Resolves when the work that is already queued has ended. */
  waitForTurn(signal: AbortSignal): Promise<void> {
    return this.#runQueued(signal, () => Promise.resolve());
  }

  /** Explains a build's misses. The explanation of a finished build is stored, so it survives eviction from the CAS. */
  async explain(build: BuildRow, callerSignal: AbortSignal): Promise<Explanation> {
    const { db } = this.#deps;
    return (
      (await readStoredExplanation(db, build)) ??
      // A job ahead of this one may store the explanation.
      this.#runQueued(
        callerSignal,
        async (signal) => (await readStoredExplanation(db, build)) ?? this.#compute(build, signal),
      )
    );
  }

  /** Explains each action that `build` has and `other` lacks, whether or not it was a cache hit. */
  compare(build: BuildRow, other: BuildRow, callerSignal: AbortSignal): Promise<Explanation> {
    const { db } = this.#deps;
    return this.#runQueued(callerSignal, async (signal) => {
      // The producers of generated inputs are looked up in the history.
      await this.#indexer.indexEarlierBuilds({ id: '', active_at: Math.max(build.active_at, other.active_at) }, signal);
      const loaded = await loadBuildActions(this.#deps, build, { signal });
      const others = new Map<string, ActionSummary>();
      for (const action of (await loadBuildActions(this.#deps, other, { signal })).actions) {
        others.set(`${getActionId(action)} ${action.instance}`, action);
      }
      // Outputs that differ from those of another cache scope may have been planted, and prove nothing.
      const trustsOther = isTrustedBy(build.cache_scope, other.cache_scope);
      const absent: ActionSummary[] = [];
      const nondeterministic: Nondeterminism[] = [];
      for (const action of loaded.actions) {
        const same = others.get(`${getActionId(action)} ${action.instance}`);
        const found = same && trustsOther && findNondeterminism(action, [same]);
        if (found) nondeterministic.push({ ...found, downstream: 0 });
        if (!same) absent.push(action);
        await yieldIfDue();
      }
      const builds = [other, ...(await listWorkspaceBuilds(db, other))];
      const history = createBuildHistory(builds, this.#createLoader(absent, signal));
      const missed: ActionSummary[] = [];
      for (const action of absent) if (!(await hasAction(history, action))) missed.push(action);
      const options = { ...this.#getOptions(build, signal), history, onlyCompares: true };
      const explanation = await createExplanation({ ...loaded, db, build, missed, against: other.id }, options);
      const isListed = ({ action }: Nondeterminism): boolean =>
        explanation.nondeterministic.some((each) => each.action === action);
      const all = [...explanation.nondeterministic, ...nondeterministic.filter((action) => !isListed(action))];
      return { ...explanation, nondeterministic: all.slice(0, MAX_NONDETERMINISTIC) };
    });
  }

  async #compute(build: BuildRow, signal: AbortSignal): Promise<Explanation> {
    const { db, clock } = this.#deps;
    const loaded = await loadBuildActions(this.#deps, build, { signal });
    const missed = loaded.actions.filter(({ outcome }) => outcome !== 'hit');
    if (missed.length > 0) await this.#indexer.indexEarlierBuilds(build, signal);
    const options = this.#getOptions(build, signal);
    const related = missed.length > 0 ? await listRelatedBuilds(db, build) : [];
    const history = new FullHistory(build, related, this.#createLoader(missed, signal), options.stored);
    const explanation = await createExplanation(
      { ...loaded, db, build, missed },
      { ...options, history, onlyCompares: false },
    );
    if (getBuildState(build, clock.now()) !== 'running') await storeExplanation(db, build, explanation);
    return explanation;
  }

  #createLoader(actions: readonly ActionSummary[], signal: AbortSignal): LoadedBuilds {
    return new LoadedBuilds(this.#deps, new Set(actions.map(({ target }) => target)), signal);
  }

  #getOptions(build: BuildRow, signal: AbortSignal): Omit<ClassifierOptions, 'history' | 'onlyCompares'> {
    const { db, executionLogs, getBlobStore } = this.#deps;
    const { options = [] }: BuildFacts = JSON.parse(build.facts);
    const reader = new ActionReader(getBlobStore, signal);
    return { reader, executionLogs, stored: new StoredHistory(db, build.id, build.cache_scope), options, signal };
  }

  /** Runs `work` after the jobs that are already queued. The time in the queue counts towards the timeout. */
  async #runQueued<T>(callerSignal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const timeout = new AbortController();
    const timeoutError = new KilnError(
      Code.DEADLINE_EXCEEDED,
      `the explanation took over ${formatDuration(TIMEOUT)}, a fixed limit; try again when the server is less busy`,
    );
    const cancelTimeout = this.#deps.clock.after(TIMEOUT, () => timeout.abort(timeoutError));
    const signal = AbortSignal.any([callerSignal, timeout.signal]);
    const job = (): Promise<T> => {
      signal.throwIfAborted();
      return work(signal);
    };
    return this.#queue.run(job).finally(cancelTimeout);
  }
}

async function hasAction(history: ActionHistory, summary: ActionSummary): Promise<boolean> {
  for await (const version of history.listVersions({ summary, outputs: [summary.output] })) {
    if (getActionId(version.summary) === getActionId(summary)) return true;
  }
  return false;
}
