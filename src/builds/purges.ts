import { namedKey } from '../cache/services/named-entries.ts';
import { originOf } from '../cache/services/provenance.ts';
import type { ActionCache, ActionKey } from '../cache/storage/action-cache.ts';
import { coalesce } from '../lib/async/coalesce.ts';
import { periodically } from '../lib/async/periodic.ts';
import { Teardown } from '../lib/async/teardown.ts';
import { Code, invalidArgument, KilnError, messageOf, quote } from '../lib/errors.ts';
import { SECOND } from '../lib/units.ts';
import { formatDigest } from '../protocol/digest.ts';
import { parseDigestText } from '../protocol/resource-name.ts';
import type { EncodedResult } from '../protocol/wire/encoded-result.ts';
import type { Archive } from './archive.ts';
import { buildIdIn } from './build-ids.ts';
import { storable } from './tables.ts';
import type { Purge, PurgeKind } from './views.ts';

const KINDS: readonly PurgeKind[] = ['entry', 'invocation', 'caller'];
const TOPIC = 'purges';
const MAX_PURGES = 50_000;
/** How soon a replica learns of a purge whose notification was lost. */
const RELOAD_INTERVAL = 30 * SECOND;

type Ground = Pick<Archive, 'db' | 'clock' | 'telemetry'>;

/**
 * A purge deletes nothing. It is a rule that results written up to then are not served, so it takes effect at once, in
 * any kind of action cache and however many entries it covers.
 */
export class Purges implements AsyncDisposable {
  readonly #ground: Ground;
  readonly #isDurable: boolean;
  readonly #teardown = new Teardown();
  /** The time of each purge, by `KIND VALUE`. */
  readonly #times = new Map<string, number>();
  #loadedUpTo = 0;

  /** No result may be served until the rules are known. */
  static async open(ground: Ground, { isDurable }: { isDurable: boolean }): Promise<Purges> {
    const purges = new Purges(ground, isDurable);
    await purges.#load();
    const onError = (error: unknown): void => ground.telemetry.log.error(`cannot read the purges: ${messageOf(error)}`);
    purges.#teardown.use(ground.db.subscribe(TOPIC, () => void purges.#load().catch(onError)));
    purges.#teardown.use(periodically(purges.#load, { clock: ground.clock, intervalMs: RELOAD_INTERVAL, onError }));
    return purges;
  }

  private constructor(ground: Ground, isDurable: boolean) {
    this.#ground = ground;
    this.#isDurable = isDurable;
  }

  async add(request: { kind: string; value: string }, by: string): Promise<Purge> {
    const { db, clock, telemetry } = this.#ground;
    const { kind, value } = parsePurge(request);
    if (!this.#isDurable) {
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        'a restart would undo the purge: give the config a database under builds',
      );
    }
    const at = await db.transaction(async ({ query, lockName, notify }) => {
      await lockName(TOPIC);
      const { count, latest } = await query
        .selectFrom('kiln_purges')
        .select(({ fn }) => [fn.countAll<number>().as('count'), fn.max<number | null>('at').as('latest')])
        .executeTakeFirstOrThrow();
      if (count >= MAX_PURGES)
        throw new KilnError(Code.RESOURCE_EXHAUSTED, `there are ${MAX_PURGES} purges, the most that are kept`);
      // Times never go back, so that a replica need only read those from the last that it knows.
      const change = { at: Math.max(clock.now(), latest ?? 0), caller: storable(by) };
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

  /** The latest first. */
  list(limit: number): Promise<Purge[]> {
    const purges = this.#ground.db.query.selectFrom('kiln_purges').select(['kind', 'value', 'at', 'caller as by']);
    return purges.orderBy('at', 'desc').limit(limit).execute();
  }

  /** The same cache, less what has been purged. */
  applyTo(cache: ActionCache): ActionCache {
    const checked: ActionCache['get'] = async (key, signal) => {
      const result = await cache.get(key, signal);
      if (!result || !this.#covers(key, result)) return result;
      key.onWithheld?.('purged');
      return undefined;
    };
    return {
      get: (key, signal) => (this.#times.size === 0 ? cache.get(key, signal) : checked(key, signal)),
      put: (key, result, signal) => cache.put(key, result, signal),
    };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  #covers({ digest }: ActionKey, result: EncodedResult): boolean {
    const { at = 0, invocation = '', caller = '', worker = '' } = originOf(result) ?? {};
    // A purge of `ci` covers `key:ci`, or one who left out the prefix would take a poisoned cache for clean.
    const callers = [caller, worker].flatMap((name) => [name, name.replace(/^(key|jwt|headers|cert):/, '')]);
    const names = [`entry ${digest.hash}`, ...callers.map((name) => `caller ${name}`)];
    // A build that is purged while it runs goes on writing.
    return this.#times.has(`invocation ${invocation}`) || names.some((name) => at <= (this.#times.get(name) ?? -1));
  }

  readonly #load = coalesce(async () => {
    const rows = await this.#ground.db.query
      .selectFrom('kiln_purges')
      .selectAll()
      .where('at', '>=', this.#loadedUpTo)
      .execute();
    for (const { kind, value, at } of rows) {
      for (const name of kind === 'entry' ? hashesOf(value) : [value]) this.#times.set(`${kind} ${name}`, at);
      this.#loadedUpTo = Math.max(this.#loadedUpTo, at);
    }
  });
}

function parsePurge({ kind: given, value }: { kind: string; value: string }): Pick<Purge, 'kind' | 'value'> {
  const kind = KINDS.find((known) => known === given);
  if (!kind) throw invalidArgument('kind', `${quote(given)} is not one of ${KINDS.join(', ')}`);
  if (value === '' || value !== storable(value)) throw invalidArgument(kind, 'expected 1 to 512 characters');
  if (kind !== 'entry') return { kind, value: kind === 'invocation' ? buildIdIn(value) : value };
  // A client of the HTTP cache knows no size, and none is needed.
  return { kind, value: formatDigest(parseDigestText(/^[0-9a-f]+$/.test(value) ? `${value}/1` : value, kind)) };
}

/** A result that came over HTTP may be under a key that is made from its action's hash. */
function hashesOf(entry: string): string[] {
  const { fn, hash } = parseDigestText(entry, 'entry');
  return [hash, namedKey('', fn, 'result', hash).digest.hash];
}
