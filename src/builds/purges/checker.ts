import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { sql } from 'kysely';
import { decodeOrigin } from '../../cache/services/provenance.ts';
import type { ResultInspector } from '../../cache/storage/result-inspector.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { errorMessage } from '../../lib/errors.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { toStorableText, UNSYNCED } from '../tables.ts';
import { endFinishedPurges, type RuleSighting, recordSightings } from './ending.ts';
import { PURGE_MARKER_KEY } from './marker.ts';
import { formatEntryName, listResultNames } from './names.ts';
import type { PurgesDeps } from './records.ts';
import type { PurgeRules } from './rules.ts';
import type { PurgeCheckRow } from './tables.ts';

type ScanVerdict = Pick<PurgeCheckRow, 'blocks' | 'problem'>;

const HEARTBEAT_INTERVAL = 30 * SECOND;
const CHECK_INTERVAL = 3 * MINUTE;
/** Rounds of scans start at least this many times a round's length apart, so that large caches are spared. */
const PAUSE_FACTOR = 100;
const MAX_PENDING_SIGHTINGS = 5000;

/** Scans this process's action caches while any purge is active, and ends the purges that cover nothing any more. */
export class PurgeChecker {
  readonly #deps: PurgesDeps;
  readonly #rules: PurgeRules;
  readonly #reload: () => Promise<void>;
  /** Each cache, with the id of its row in `kiln_purge_checks`. */
  readonly #caches = new Map<ResultInspector, string>();
  #isListed = false;
  #pausedUntil = 0;

  /** `reload` brings `rules` up to date. */
  constructor(deps: PurgesDeps, rules: PurgeRules, reload: () => Promise<void>) {
    this.#deps = deps;
    this.#rules = rules;
    this.#reload = reload;
  }

  /** A scan stops when the server begins to, which is before its stores close. */
  start(): AsyncDisposable {
    const { clock, telemetry } = this.#deps;
    const teardown = new Teardown();
    const onError = (error: unknown): void => telemetry.log.error(`cannot check the purges: ${errorMessage(error)}`);
    const heartbeat = async (): Promise<void> => {
      await this.#listCachesIfNeeded();
    };
    teardown.defer(() => this.#unlistCaches().catch(onError));
    teardown.use(runPeriodically(heartbeat, { clock, intervalMs: HEARTBEAT_INTERVAL, onError }));
    teardown.use(runPeriodically(() => this.#check(), { clock, intervalMs: CHECK_INTERVAL, onError }));
    return teardown;
  }

  watch(cache: ResultInspector): void {
    if (!this.#caches.has(cache)) this.#caches.set(cache, randomUUID());
  }

  /** Tells the other servers that no purge may end until these caches are scanned. Returns false if none is active. */
  async #listCachesIfNeeded(): Promise<boolean> {
    const { db, clock } = this.#deps;
    if (this.#rules.isEmpty || this.#caches.size === 0) return false;
    const active = db.query.selectFrom('kiln_purge_records').select('id').where(sql<boolean>`state = 'active'`);
    if (!(await active.limit(1).executeTakeFirst())) return false;
    const heard_at = clock.now();
    const rows = [...this.#caches].map(([cache, id]): PurgeCheckRow => {
      const label = toStorableText(`${cache.description} on ${hostname()}`);
      return { id, label, heard_at, started_at: 0, blocks: 'none', problem: '' };
    });
    this.#isListed = true;
    await db.transaction(async ({ query }) => {
      const insert = query.insertInto('kiln_purge_checks').values(rows);
      await insert.onConflict((conflict) => conflict.column('id').doUpdateSet({ heard_at })).execute();
    }, UNSYNCED);
    return true;
  }

  async #unlistCaches(): Promise<void> {
    if (!this.#isListed) return;
    const ids = [...this.#caches.values()];
    await this.#deps.db.transaction(({ query }) =>
      query.deleteFrom('kiln_purge_checks').where('id', 'in', ids).execute(),
    );
  }

  async #check(): Promise<void> {
    const { db, clock, stopping } = this.#deps;
    const startedAt = clock.now();
    if (startedAt < this.#pausedUntil || !(await this.#listCachesIfNeeded())) return;
    // A scan vouches for the purges from before it began, so it must know all of them.
    await this.#reload();
    for (const [cache, id] of this.#caches) {
      const verdict = await this.#scan(cache).catch(
        (error): ScanVerdict => ({ blocks: 'all', problem: toStorableText(`its scan failed: ${errorMessage(error)}`) }),
      );
      if (stopping.aborted) return;
      const report = { ...verdict, started_at: startedAt };
      await db.transaction(({ query }) =>
        query.updateTable('kiln_purge_checks').set(report).where('id', '=', id).execute(),
      );
    }
    this.#pausedUntil = startedAt + (clock.now() - startedAt) * PAUSE_FACTOR;
    await endFinishedPurges(this.#deps);
  }

  /** Records every covered result of a cache, and returns which purges the scan cannot speak for. */
  async #scan(cache: ResultInspector): Promise<ScanVerdict> {
    if (!cache.scan) return { blocks: 'all', problem: 'its results cannot be listed' };
    const signal = this.#deps.stopping;
    const sightings = new Map<string, RuleSighting>();
    let verdict: ScanVerdict = { blocks: 'none', problem: '' };
    const isWanted = (hash: string): boolean => this.#rules.mayCover(formatEntryName(hash), 0);
    for await (const stored of cache.scan({ isWanted, signal })) {
      signal.throwIfAborted();
      if (stored.hash === PURGE_MARKER_KEY.digest.hash) continue;
      if ('whyUnread' in stored) verdict = { blocks: 'origins', problem: stored.whyUnread };
      // A result with no known origin counts as older than every purge, as it does in a lookup.
      const origin = 'result' in stored ? decodeOrigin(stored.result) : undefined;
      const writtenAt = origin?.at ?? 0;
      for (const rule of await this.#rules.findCovering(listResultNames(stored.hash, origin), writtenAt)) {
        const { count = 0, oldestAt = writtenAt } = sightings.get(rule.name) ?? {};
        sightings.set(rule.name, { rule, count: count + 1, oldestAt: Math.min(oldestAt, writtenAt) });
      }
      if (sightings.size >= MAX_PENDING_SIGHTINGS) {
        await recordSightings(this.#deps, sightings.values());
        sightings.clear();
      }
      await yieldIfDue();
    }
    await recordSightings(this.#deps, sightings.values());
    return verdict;
  }
}
