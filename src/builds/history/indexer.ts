import { sql } from 'kysely';
import { LRUCache } from 'lru-cache';
import { forEachConcurrently, splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, errorMessage, hasCode, quote } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { getBuildState } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { ActionReader, type BlobsByInstance, getRootRelativeOutputs } from '../explain/action-reader.ts';
import { type ActionSummary, copySummary } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import type { RequestTable } from '../requests/table.ts';
import { whereTrustedBy } from '../scopes.ts';
import { type BuildActionRow, type BuildOutputRow, type BuildRow, SQL_BATCH_LIMITS, UNSYNCED } from '../tables.ts';
import { type ActionSources, loadBuildActions } from './build-actions.ts';
import { computeActionKey, computeOutputKey, computeSlotKey, UNKNOWN_OUTPUT } from './keys.ts';

export type HistoryDeps = Pick<BuildsDeps, 'db' | 'clock' | 'limits'> &
  ActionSources & { readonly getBlobStore: BlobsByInstance; readonly log: { warn(message: string): void } };

const MAX_STORED_OUTPUTS = 64;
/** An estimate of the bytes that an action's rows and their index entries take in addition to its summary. */
const ROW_OVERHEAD = 600;
/** Before an explanation, at most this many builds that have not been compacted yet are indexed. */
const MAX_PENDING_BUILDS = 100;
/** A request reaches the journal within this time of its end. */
const JOURNAL_DELAY = 10 * SECOND;
const MAX_CONCURRENT_READS = 8;

/**
 * Stores the actions of builds, so that later builds can be compared with them. It stores every miss. A hit is stored
 * only if no recent row describes its action as well, so an action that stays in use outlives the build that ran it.
 */
export class HistoryIndexer {
  readonly #deps: HistoryDeps;
  /** When each running build was last indexed. Only what it has done since is indexed the next time. */
  readonly #indexedAt = new LRUCache<string, number>({ max: 1000 });

  constructor(deps: HistoryDeps) {
    this.#deps = deps;
  }

  /** Indexes the builds that were active before `build` ended and that compaction has not reached yet. */
  async indexEarlierBuilds({ id, active_at }: Pick<BuildRow, 'id' | 'active_at'>, signal: AbortSignal): Promise<void> {
    const { db, log } = this.#deps;
    const pending = await db.query
      .selectFrom('kiln_builds')
      .selectAll()
      .where(sql<boolean>`unsettled = 1 and indexed_revision < revision and listed = 1`)
      .where('id', '!=', id)
      // Adding 0 keeps SQLite from the index of all builds by age, so that it reads only the unsettled ones.
      .where(sql<boolean>`created_at + 0 <= ${active_at}`)
      .orderBy(sql`created_at + 0`, 'desc')
      .limit(MAX_PENDING_BUILDS)
      .execute();
    for (const build of pending.reverse()) {
      await this.index(build, signal).catch((error) => {
        signal.throwIfAborted();
        // NOT_FOUND means that the build has expired. No other failure of one build may stop another's explanation.
        if (!hasCode(error, Code.NOT_FOUND))
          log.warn(`cannot index the build ${quote(build.id)}: ${errorMessage(error)}`);
      });
    }
  }

  /** Brings a build's rows up to date. `table` is its requests, if the caller has them already. */
  async index(build: BuildRow, signal: AbortSignal, table?: RequestTable): Promise<void> {
    const { db, clock } = this.#deps;
    if (build.indexed_revision >= build.revision) return;
    const now = clock.now();
    const isRunning = getBuildState(build, now) === 'running';
    const since = isRunning ? (this.#indexedAt.get(build.id) ?? 0) - JOURNAL_DELAY : Number.NEGATIVE_INFINITY;
    const { actions, log } = await loadBuildActions(this.#deps, build, { signal, table });
    const changed = log ? actions : actions.filter(({ end }) => end >= since);
    const reader = new ActionReader(this.#deps.getBlobStore, signal);
    for (const batch of splitIntoBatches(changed, SQL_BATCH_LIMITS)) {
      signal.throwIfAborted();
      const wanted = await this.#removeKnownHits(build, batch);
      await forEachConcurrently(wanted, MAX_CONCURRENT_READS, (summary) => findOutput(reader, summary));
      if (wanted.length > 0) await this.#store(build, wanted);
      await yieldIfDue();
    }
    if (isRunning) this.#indexedAt.set(build.id, now);
    await db.transaction(
      ({ query }) =>
        query.updateTable('kiln_builds').set({ indexed_revision: build.revision }).where('id', '=', build.id).execute(),
      UNSYNCED,
    );
  }

  /** Returns an estimate of the bytes that a build's rows take. */
  async measure(build: string): Promise<number> {
    const sum = sql<number>`cast(coalesce(sum(length(data) + ${sql.lit(ROW_OVERHEAD)}), 0) as bigint)`;
    const rows = this.#deps.db.query.selectFrom('kiln_build_actions').where('build', '=', build);
    return (await rows.select(sum.as('bytes')).executeTakeFirstOrThrow()).bytes;
  }

  /** A row counts as recent for half of the time that builds are kept, so it is renewed well before it expires. */
  async #removeKnownHits({ id, cache_scope }: BuildRow, summaries: ActionSummary[]): Promise<ActionSummary[]> {
    const { db, clock, limits } = this.#deps;
    const hits = summaries.filter(({ outcome }) => outcome === 'hit');
    if (hits.length === 0) return summaries;
    const keys = new Map(hits.map((hit) => [hit, computeActionKey(hit)]));
    const rows = await db.query
      .selectFrom('kiln_build_actions')
      .select(({ fn }) => ['action', fn.max('is_logged').as('is_logged')])
      .where('action', 'in', [...keys.values()])
      .where('at', '>', Math.floor(clock.now() - limits.buildRetention / 2))
      .where('build', '!=', id)
      .where(whereTrustedBy(cache_scope))
      .groupBy('action')
      .execute();
    const known = new Map(rows.map(({ action, is_logged }) => [action, is_logged]));
    return summaries.filter((summary) => {
      const isLogged = known.get(keys.get(summary) ?? '');
      return isLogged === undefined || (!isLogged && summary.spawn !== undefined);
    });
  }

  async #store(
    { id: build, branch, cache_scope = null }: BuildRow,
    summaries: readonly ActionSummary[],
  ): Promise<void> {
    const actions = new Map<string, BuildActionRow>();
    const files: BuildOutputRow[] = [];
    for (const summary of summaries) {
      // `outputs` has one line for each file. The split is after each newline, so the kept lines still end in one.
      const outputs = summary.outputs.split(/(?<=\n)/, MAX_STORED_OUTPUTS).join('');
      const key = { build, action: computeActionKey(summary), at: Math.floor(summary.start) };
      const slot = computeSlotKey(summary, summary.output);
      const data = JSON.stringify({ ...copySummary(summary), outputs });
      actions.set(key.action, {
        ...key,
        branch,
        cache_scope,
        slot,
        is_logged: summary.spawn === undefined ? 0 : 1,
        data,
      });
      // Nothing uses a test's outputs, or the list of headers that a compiler writes.
      if (summary.mnemonic === 'TestRunner') continue;
      for (const [path, hash] of parseFileLines(outputs)) {
        if (!path.endsWith('.d')) files.push({ ...key, ...computeOutputKey(path, hash) });
      }
    }
    // The rows exist already if the build was indexed while it ran.
    const update = {
      slot: sql<string>`excluded.slot`,
      is_logged: sql<0 | 1>`excluded.is_logged`,
      data: sql<string>`excluded.data`,
    };
    await this.#deps.db.transaction(async ({ query }) => {
      await query
        .insertInto('kiln_build_actions')
        .values([...actions.values()])
        .onConflict((conflict) => conflict.columns(['build', 'action']).doUpdateSet(update))
        .execute();
      for (const batch of splitIntoBatches(files, SQL_BATCH_LIMITS)) {
        await query
          .insertInto('kiln_build_outputs')
          .values(batch)
          .onConflict((conflict) => conflict.doNothing())
          .execute();
      }
    }, UNSYNCED);
  }
}

/** Gives an action whose result has no output, such as a failed one, the first output that its command declares. */
async function findOutput(reader: ActionReader, summary: ActionSummary): Promise<void> {
  if (summary.output !== UNKNOWN_OUTPUT || summary.action === '') return;
  const definition = await reader.readDefinition(summary);
  summary.output = (definition && getRootRelativeOutputs(definition)[0]) ?? UNKNOWN_OUTPUT;
}
