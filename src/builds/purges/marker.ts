import { computeNamedKey, createBlobEntry } from '../../cache/services/named-entries.ts';
import { decodeOrigin, withOrigin } from '../../cache/services/provenance.ts';
import type { ActionCache, ActionKey } from '../../cache/storage/action-cache.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import { ALL_RESULTS, RESTORE_CALLER } from './names.ts';
import { insertPurge, type PurgesDeps } from './records.ts';

/*
 * Purges are in the database, and the results that they hide are in the action caches. If another tool puts the database
 * back to an earlier time, the later purges are lost. So each cache has an entry, the marker, with the time of the
 * latest purge. A marker that names no purge in the database shows that some were lost, and every result is then purged.
 * A cache may evict its marker, so this is a safety net, and `kiln restore` does not rely on it.
 */

export const PURGE_MARKER_KEY: ActionKey = {
  ...computeNamedKey({ instance: '', scope: undefined }, SHA256, 'purge-marker'),
  // The CAS's index may be in the database that goes back in time.
  isSelfContained: true,
};
/** The marker's origin names this as its worker. A client can write under the key, but cannot choose an origin. */
const MARKER_WORKER = 'purge marker';

export interface PurgeMarkerOptions {
  /** Whether the config allows writes to the cache. */
  readonly isWritable: boolean;
  /** Brings this process's rules up to date. */
  readonly reload: () => Promise<void>;
}

/** Compares one action cache's marker with the database, and keeps it up to date. */
export class PurgeMarker {
  /** The cache may serve no result until its marker has been compared once. */
  isChecked = false;
  readonly #deps: PurgesDeps;
  readonly #cache: ActionCache;
  readonly #options: PurgeMarkerOptions;
  #exists = false;

  constructor(deps: PurgesDeps, cache: ActionCache, options: PurgeMarkerOptions) {
    this.#deps = deps;
    this.#cache = cache;
    this.#options = options;
  }

  /** Whether the cache had a marker when it was last read or written. */
  get exists(): boolean {
    return this.#exists;
  }

  /** Purges every result if purges were lost. Returns the marker's time, or 0. Reading it delays its eviction. */
  readonly check = coalesce(async (): Promise<number> => {
    const entry = await this.#cache.get(PURGE_MARKER_KEY);
    const origin = entry && decodeOrigin(entry);
    const markedAt = origin?.worker === MARKER_WORKER ? origin.at : 0;
    this.#exists = markedAt > 0;
    if (this.#exists) {
      if (await this.#isLost(markedAt)) await this.#purgeAll(markedAt);
      // Another process may have made that purge, and its notification may be on its way.
      await this.#options.reload();
    }
    this.isChecked = true;
    return markedAt;
  });

  /** Checks the marker, and then moves it to the latest purge that stands. */
  readonly update = coalesce(async (): Promise<void> => {
    const markedAt = await this.check();
    if (!this.#options.isWritable) return;
    const records = this.#deps.db.query.selectFrom('kiln_purge_records').select('at').limit(1);
    // A restore's own purge is left out. Otherwise two servers with one cache and two databases would each take the
    // other's for a lost purge, without end.
    const latest = await records
      .where('state', '!=', 'undone')
      .where('caller', '!=', RESTORE_CALLER)
      .orderBy('at', 'desc')
      .executeTakeFirst();
    const at = latest?.at ?? 0;
    if (at === markedAt) return;
    // The marker goes back only from a purge that this database has undone.
    if (at < markedAt && !(await records.where('at', '=', markedAt).where('state', '=', 'undone').executeTakeFirst()))
      return;
    const origin = { caller: '', invocation: '', worker: MARKER_WORKER, at };
    await this.#cache.put(PURGE_MARKER_KEY, withOrigin(createBlobEntry(undefined), origin));
    this.#exists = at > 0;
  });

  /** A reload stores again the purges that this process remembers, if a failover has lost them. */
  async #isLost(markedAt: number): Promise<boolean> {
    if (await this.#isAccountedFor(markedAt)) return false;
    await this.#options.reload();
    return !(await this.#isAccountedFor(markedAt));
  }

  /** Whether the database has the marked purge, or a later purge of all results. An admin may have undone either. */
  async #isAccountedFor(markedAt: number): Promise<boolean> {
    const row = await this.#deps.db.query
      .selectFrom('kiln_purge_records')
      .select('id')
      .where('at', '>=', markedAt)
      .where((where) => where.or([where('at', '=', markedAt), where('kind', '=', ALL_RESULTS.kind)]))
      .limit(1)
      .executeTakeFirst();
    return row !== undefined;
  }

  async #purgeAll(markedAt: number): Promise<void> {
    const { id } = await insertPurge(this.#deps, { ...ALL_RESULTS, instance: '', mustReach: markedAt }, RESTORE_CALLER);
    this.#deps.telemetry.log.warn(
      { id },
      `the action cache has seen a purge at ${new Date(markedAt).toISOString()} that the builds database lacks, as ` +
        `after a restore, so every result written until now was purged; "kiln purge undo ${id}" serves them again`,
    );
  }
}
