import { forEachConcurrently } from '../../lib/async/batches.ts';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration, MINUTE, MiB } from '../../lib/units.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { getBuildState } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { createJsonItem, parseJsonItem, putItems, readItem, removeItems } from '../items.ts';
import { type ActionSummary, collectActionSummaries } from '../requests/action-summaries.ts';
import type { RequestLogs } from '../requests/request-logs.ts';
import { type BuildRow, UNSYNCED } from '../tables.ts';
import type { Explanation, Nondeterminism, RootCause } from '../views.ts';
import { ActionReader, type BlobsByInstance } from './action-reader.ts';
import { type ActionHistory, createFullHistory, InMemoryActionHistory } from './history.ts';
import { type ClassifiedMiss, findNondeterminism, MissClassifier } from './miss-classifier.ts';
import { findRootMisses, toRootCause } from './root-causes.ts';

const MAX_EXAMINED_ACTIONS = 50_000;
const MAX_ROOT_CAUSES = 1000;
const MAX_ROOT_CAUSE_BYTES = 2 * MiB;
const MAX_NONDETERMINISTIC = 100;
const MAX_CONCURRENT_CLASSIFICATIONS = 8;
/**
 * The database indexes only the misses of builds, so their hits must be read from their request logs. These limits
 * bound how many earlier builds' logs are read.
 */
const RECENT_HISTORY_LIMITS = { builds: 30, requests: 1_000_000 };
const TIMEOUT = 5 * MINUTE;
const MAX_QUEUED_EXPLANATIONS = 32;

/**
 * Explains why a build missed the cache, or how it differs from another build. It classifies each miss, and then groups
 * the misses under their root causes. Explanations are computed one at a time, which bounds their memory.
 */
export class Explainer {
  readonly #deps: BuildsDeps;
  readonly #requestLogs: RequestLogs;
  readonly #getBlobStore: BlobsByInstance;
  readonly #queue = new SerialQueue(createQueueLimit('explanations', MAX_QUEUED_EXPLANATIONS));

  constructor(deps: BuildsDeps, requestLogs: RequestLogs, getBlobStore: BlobsByInstance) {
    this.#deps = deps;
    this.#requestLogs = requestLogs;
    this.#getBlobStore = getBlobStore;
  }

  /** Explains a build's misses. The explanation of a finished build is stored, so it survives eviction from the CAS. */
  async explain(build: BuildRow, signal: AbortSignal): Promise<Explanation> {
    const { db, clock } = this.#deps;
    const prefix = { build: build.id, kind: 'explanation' } as const;
    // Naming the item by revision makes it stale as soon as the build records more requests.
    const name = String(build.revision);
    const readStored = async (): Promise<Explanation | undefined> => {
      const data = await readItem(db.query, prefix, name);
      return data && parseJsonItem<Explanation>({ data });
    };
    const compute = async (reader: ActionReader): Promise<Explanation> => {
      const summaries = await this.#loadActionSummaries(build);
      const missed = summaries.filter(({ outcome }) => outcome !== 'hit');
      const history = createFullHistory(this.#deps, build, await this.#loadRecentHistory(build, missed));
      const misses = await classifyAll(missed, new MissClassifier(history, reader), { onlyCompare: false });
      const explanation = await toExplanation(build, misses, { actions: summaries.length, misses: missed.length });
      if (getBuildState(build, clock.now()) === 'running') return explanation;
      // The commit does not wait for the disk, because a lost explanation is computed again.
      await db.transaction(async ({ query }) => {
        await removeItems(query, prefix);
        await putItems(query, [createJsonItem(prefix, name, explanation)]);
      }, UNSYNCED);
      return explanation;
    };
    // Check again inside the queue, because a job ahead of this one may have stored the explanation.
    return (await readStored()) ?? this.#runQueued(signal, async (reader) => (await readStored()) ?? compute(reader));
  }

  /** Explains each action that `build` has and `other` lacks, whether or not it was a cache hit. */
  compare(build: BuildRow, other: BuildRow, signal: AbortSignal): Promise<Explanation> {
    return this.#runQueued(signal, async (reader) => {
      const summaries = await this.#loadActionSummaries(build);
      // `ignoresTime` lets the other build's actions match even if they ran after this build's.
      const history = new InMemoryActionHistory({ ignoresTime: true });
      await history.add(await this.#loadActionSummaries(other));
      const differing: ActionSummary[] = [];
      const nondeterministic: Nondeterminism[] = [];
      for (const summary of summaries) {
        const sameAction = await history.findSameAction(summary);
        if (sameAction.length === 0) differing.push(summary);
        const nondeterminism = findNondeterminism(summary, sameAction);
        if (nondeterminism) nondeterministic.push(nondeterminism);
        await yieldIfDue();
      }
      const misses = await classifyAll(differing, new MissClassifier(history, reader), { onlyCompare: true });
      const explanation = await toExplanation(build, misses, {
        actions: summaries.length,
        misses: differing.length,
        against: other.id,
      });
      return { ...explanation, nondeterministic: nondeterministic.slice(0, MAX_NONDETERMINISTIC) };
    });
  }

  /** Runs `work` after the explanations that are already queued. The time in the queue counts towards the timeout. */
  async #runQueued<T>(callerSignal: AbortSignal, work: (reader: ActionReader) => Promise<T>): Promise<T> {
    const timeout = new AbortController();
    const timeoutError = new KilnError(
      Code.DEADLINE_EXCEEDED,
      `the explanation took over ${formatDuration(TIMEOUT)}, a fixed limit; try again when the server is less busy`,
    );
    const cancelTimeout = this.#deps.clock.after(TIMEOUT, () => timeout.abort(timeoutError));
    const signal = AbortSignal.any([callerSignal, timeout.signal]);
    const job = (): Promise<T> => {
      signal.throwIfAborted();
      return work(new ActionReader(this.#getBlobStore, signal));
    };
    return this.#queue.run(job).finally(cancelTimeout);
  }

  async #loadActionSummaries(build: BuildRow, targets?: ReadonlySet<string>): Promise<ActionSummary[]> {
    const table = await this.#requestLogs.getTable(build);
    return collectActionSummaries(build.id, table, targets && ((row) => targets.has(table.getText('target', row))));
  }

  /**
   * Reads what earlier builds did with the missed targets, hits included, from their request logs. The latest builds of
   * the same branch come first, and then builds of other branches whose misses may not be in the database yet.
   */
  async #loadRecentHistory(
    { id, branch, active_at }: BuildRow,
    missed: readonly ActionSummary[],
  ): Promise<ActionHistory> {
    const history = new InMemoryActionHistory();
    if (missed.length === 0) return history;
    const targets = new Set(missed.map(({ target }) => target));
    const earlier = this.#deps.db.query
      .selectFrom('kiln_builds')
      .selectAll()
      .where('id', '!=', id)
      .where('created_at', '<=', active_at)
      .where('requests', '>', 0)
      .where('listed', '=', 1)
      .orderBy('created_at', 'desc')
      .limit(RECENT_HISTORY_LIMITS.builds);
    // A build's misses reach the database when its request log is compacted, and it is `unsettled` until then. Builds
    // are compacted in random order, and this history outranks the database. So it must include every build since the
    // oldest uncompacted one, or that build would be preferred to a later one that is already compacted.
    const oldestUncompacted = this.#deps.db.query
      .selectFrom('kiln_builds')
      .select(({ fn }) => fn.min('created_at').as('created_at'))
      .where('unsettled', '=', 1)
      .where('outcome', 'is not', null)
      .where('id', '!=', id);
    for (const builds of [
      earlier.where('branch', '=', branch),
      earlier
        .where('branch', '!=', branch)
        .where((eb) => eb.or([eb('unsettled', '=', 1), eb('created_at', '>=', oldestUncompacted)])),
    ]) {
      let requests = 0;
      for (const build of await builds.execute()) {
        if (requests >= RECENT_HISTORY_LIMITS.requests) break;
        requests += build.requests;
        // The history prefers what is added first, so each build's latest summaries go in first.
        await history.add((await this.#loadActionSummaries(build, targets)).reverse());
      }
    }
    return history;
  }
}

async function classifyAll(
  summaries: readonly ActionSummary[],
  classifier: MissClassifier,
  options: { onlyCompare: boolean },
): Promise<ClassifiedMiss[]> {
  const misses: ClassifiedMiss[] = [];
  const examined = summaries.slice(0, MAX_EXAMINED_ACTIONS);
  await forEachConcurrently(examined.entries(), MAX_CONCURRENT_CLASSIFICATIONS, async ([index, summary]) => {
    misses[index] = await classifier.classify(summary, options);
    await yieldIfDue();
  });
  return misses;
}

async function toExplanation(
  build: BuildRow,
  misses: readonly ClassifiedMiss[],
  totals: Pick<Explanation, 'actions' | 'misses' | 'against'>,
): Promise<Explanation> {
  const roots = await findRootMisses(misses);
  const rootCauses: RootCause[] = [];
  const reasons: Explanation['reasons'] = {};
  let bytes = 0;
  for (const root of roots) {
    reasons[root.miss.reason] = (reasons[root.miss.reason] ?? 0) + 1;
    if (rootCauses.length === MAX_ROOT_CAUSES || bytes > MAX_ROOT_CAUSE_BYTES) continue;
    const cause = toRootCause(root, totals.against ? 'differs' : 'ran');
    bytes += JSON.stringify(cause).length;
    rootCauses.push(cause);
    await yieldIfDue();
  }
  const notes = [
    roots.length > rootCauses.length && `Only ${rootCauses.length} of the ${roots.length} root causes are listed.`,
    totals.misses > misses.length && `Only the first ${misses.length} of the ${totals.misses} actions were examined.`,
    build.dropped > 0 && `${build.dropped} of the build's requests were not recorded, so this may be incomplete.`,
  ];
  const nondeterministic = misses.flatMap(({ nondeterminism }) => nondeterminism ?? []).slice(0, MAX_NONDETERMINISTIC);
  return {
    build: build.id,
    ...totals,
    rootCauses,
    reasons,
    nondeterministic,
    notes: notes.filter((note) => note !== false),
  };
}
