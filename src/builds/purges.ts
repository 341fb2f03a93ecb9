import { computeNamedKey } from '../cache/services/named-entries.ts';
import { decodeOrigin } from '../cache/services/provenance.ts';
import type { ActionCache, ActionKey } from '../cache/storage/action-cache.ts';
import { coalesce } from '../lib/async/coalesce.ts';
import { runPeriodically } from '../lib/async/periodic.ts';
import { Teardown } from '../lib/async/teardown.ts';
import { Code, errorMessage, invalidArgument, KilnError, quote } from '../lib/errors.ts';
import { SECOND } from '../lib/units.ts';
import { formatDigest } from '../protocol/digest.ts';
import { parseDigestText } from '../protocol/resource-name.ts';
import type { EncodedResult } from '../protocol/wire/encoded-result.ts';
import { extractBuildId } from './build-ids.ts';
import type { BuildsDeps } from './deps.ts';
import { toStorableText } from './tables.ts';
import type { Purge, PurgeKind } from './views.ts';

/** A purge covers one action's entry, or the results that one invocation or one caller wrote. */
const KINDS: readonly PurgeKind[] = ['entry', 'invocation', 'caller'];
const TOPIC = 'purges';
const MAX_PURGES = 50_000;
/** Purges are reloaded this often, in case a replica has missed the notification of one. */
const RELOAD_INTERVAL = 30 * SECOND;

type PurgesDeps = Pick<BuildsDeps, 'db' | 'clock' | 'telemetry'>;

/**
 * Keeps the purges, which hide poisoned results from the action cache. A purge deletes nothing. It is a rule that stops
 * the results that it matches from being served, if they were written before it. A purge of an invocation also hides
 * that build's later results. A rule takes effect immediately, in any kind of action cache, however many entries it
 * covers. Each replica holds all of the rules in memory.
 */
export class Purges implements AsyncDisposable {
  readonly #deps: PurgesDeps;
  readonly #isDurable: boolean;
  readonly #teardown = new Teardown();
  /** The time of each purge, keyed by `KIND VALUE`. */
  readonly #purgedAt = new Map<string, number>();
  /** The time of the latest purge that has been loaded. */
  #loadedUpTo = 0;

  /**
   * Resolves only once the stored purges are loaded, because no result may be served before then. `isDurable` says
   * whether the database survives a restart.
   */
  static async open(deps: PurgesDeps, { isDurable }: { isDurable: boolean }): Promise<Purges> {
    const purges = new Purges(deps, isDurable);
    await purges.#load();
    const onError = (error: unknown): void =>
      deps.telemetry.log.error(`cannot read the purges: ${errorMessage(error)}`);
    purges.#teardown.use(deps.db.subscribe(TOPIC, () => void purges.#load().catch(onError)));
    purges.#teardown.use(runPeriodically(purges.#load, { clock: deps.clock, intervalMs: RELOAD_INTERVAL, onError }));
    return purges;
  }

  private constructor(deps: PurgesDeps, isDurable: boolean) {
    this.#deps = deps;
    this.#isDurable = isDurable;
  }

  /**
   * Stores a purge that the caller named `by` asked for, and notifies the other replicas. It is in effect on this
   * server when the promise resolves.
   */
  async add(request: { kind: string; value: string }, by: string): Promise<Purge> {
    const { db, clock, telemetry } = this.#deps;
    const { kind, value } = parsePurge(request);
    if (!this.#isDurable) {
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        'cannot purge: builds are kept in a temporary database, so a restart would undo the purge; set data-dir or builds.sql in the config',
      );
    }
    const at = await db.transaction(async ({ query, lockName, notify }) => {
      await lockName(TOPIC);
      const { count, latest } = await query
        .selectFrom('kiln_purges')
        .select(({ fn }) => [fn.countAll<number>().as('count'), fn.max<number | null>('at').as('latest')])
        .executeTakeFirstOrThrow();
      if (count >= MAX_PURGES) {
        throw new KilnError(Code.RESOURCE_EXHAUSTED, `cannot purge: there are ${MAX_PURGES} purges, a fixed limit`);
      }
      // Purge times never decrease, so a replica only has to load the rows from the latest time that it has seen.
      const change = { at: Math.max(clock.now(), latest ?? 0), caller: toStorableText(by) };
      await query
        .insertInto('kiln_purges')
        .values({ kind, value, ...change })
        .onConflict((conflict) => conflict.columns(['kind', 'value']).doUpdateSet(change))
        .execute();
      notify(TOPIC);
      return change.at;
    });
    await this.#load();
    telemetry.log.warn({ kind, value, by }, 'cached results were purged');
    return { kind, value, at, by };
  }

  /** Lists purges, newest first. */
  list(limit: number): Promise<Purge[]> {
    const purges = this.#deps.db.query.selectFrom('kiln_purges').select(['kind', 'value', 'at', 'caller as by']);
    return purges.orderBy('at', 'desc').limit(limit).execute();
  }

  /** Wraps an action cache so that a purged result is a miss. */
  applyTo(cache: ActionCache): ActionCache {
    const getUnlessPurged: ActionCache['get'] = async (key, signal) => {
      const result = await cache.get(key, signal);
      if (!result || !this.#isPurged(key, result)) return result;
      key.onMiss?.('purged');
      return undefined;
    };
    return {
      get: (key, signal) => (this.#purgedAt.size === 0 ? cache.get(key, signal) : getUnlessPurged(key, signal)),
      put: (key, result, signal) => cache.put(key, result, signal),
    };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  #isPurged({ digest }: ActionKey, result: EncodedResult): boolean {
    // The origin records who wrote the result and when. For remote execution it also names the worker.
    const { at = 0, invocation = '', caller = '', worker = '' } = decodeOrigin(result) ?? {};
    // A caller's name starts with how it authenticated, as in `key:ci`. A purge of `ci` also covers `key:ci`. Otherwise
    // an admin who omitted the prefix would think the cache was clean.
    const callers = [caller, worker].flatMap((name) => [name, name.replace(/^(key|jwt|headers|cert):/, '')]);
    const names = [`entry ${digest.hash}`, ...callers.map((name) => `caller ${name}`)];
    // A purge of an invocation has no cutoff time, because a build that is purged while it runs keeps writing.
    return (
      this.#purgedAt.has(`invocation ${invocation}`) || names.some((name) => at <= (this.#purgedAt.get(name) ?? -1))
    );
  }

  /** Loads the new purges. Concurrent callers share one query, which starts after their calls. */
  readonly #load = coalesce(async () => {
    const rows = await this.#deps.db.query
      .selectFrom('kiln_purges')
      .selectAll()
      .where('at', '>=', this.#loadedUpTo)
      .execute();
    for (const { kind, value, at } of rows) {
      for (const name of kind === 'entry' ? getEntryHashes(value) : [value]) this.#purgedAt.set(`${kind} ${name}`, at);
      this.#loadedUpTo = Math.max(this.#loadedUpTo, at);
    }
  });
}

function parsePurge({ kind: kindName, value }: { kind: string; value: string }): Pick<Purge, 'kind' | 'value'> {
  const kind = KINDS.find((known) => known === kindName);
  if (!kind) throw invalidArgument('kind', `${quote(kindName)} is not one of ${KINDS.join(', ')}`);
  // `toStorableText` changes a value that is too long, or that has a character which the database cannot store.
  if (value === '' || value !== toStorableText(value)) throw invalidArgument(kind, 'expected 1 to 512 characters');
  if (kind !== 'entry') return { kind, value: kind === 'invocation' ? extractBuildId(value) : value };
  // A user of the HTTP cache knows only the hash. Matching ignores the size, so a bare hash gets a placeholder size.
  return { kind, value: formatDigest(parseDigestText(/^[0-9a-f]+$/.test(value) ? `${value}/1` : value, kind)) };
}

/** Returns the action's hash, and the hash of the derived key under which the HTTP cache may have stored its result. */
function getEntryHashes(entry: string): string[] {
  const { fn, hash } = parseDigestText(entry, 'entry');
  // A key is an instance and a digest. Only the digest is needed, and the instance does not affect it.
  const anyInstance = '';
  return [hash, computeNamedKey(anyInstance, fn, 'result', hash).digest.hash];
}
