import { decodeOrigin } from '../../cache/services/provenance.ts';
import type { ActionCache, ActionKey } from '../../cache/storage/action-cache.ts';
import type { InspectableActionCache, ResultInspector } from '../../cache/storage/result-inspector.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { Code, errorMessage, invalidArgument, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { rejectShortId } from '../build-queries.ts';
import { PurgeChecker } from './checker.ts';
import { recordSightings } from './ending.ts';
import { LostPurges } from './lost-purges.ts';
import { PurgeMarker } from './marker.ts';
import { ALL_RESULTS_NAME, listResultNames, parsePurgeSubject } from './names.ts';
import { toPurge } from './queries.ts';
import { insertPurge, PURGES_TOPIC, type PurgesDeps, recordForeignPurges, undoPurges } from './records.ts';
import { type PurgeRule, PurgeRules } from './rules.ts';
import type { Purge, UndoOutcome } from './views.ts';

export interface PurgesOptions {
  /** Whether the database survives a restart. */
  readonly isDurable: boolean;
  /** The most rule names to hold in memory. */
  readonly maxHeld: number;
  /** Whether this process scans the caches that it shares with the server's other processes. */
  readonly scansSharedCaches: boolean;
}

/** Names a purge by `id`, or by `kind` and `value` if the id is 0. `all` extends the undo to every repeat of it. */
export interface UndoRequest {
  readonly id: number;
  readonly kind: string;
  readonly value: string;
  readonly all: boolean;
}

/** Purges are reloaded this often, in case a replica has missed the notification of a change. */
const RELOAD_INTERVAL = 30 * SECOND;

/**
 * Keeps the purges, which hide poisoned results from the action cache. A purge deletes nothing. It is a rule that stops
 * the results that it matches from being served, if they were written before it. A purge of an invocation also hides
 * that build's later results. A rule takes effect immediately, in any kind of action cache, however many entries it
 * covers.
 */
export class Purges implements AsyncDisposable {
  readonly deps: PurgesDeps;
  readonly #options: PurgesOptions;
  readonly #teardown = new Teardown();
  readonly #rules: PurgeRules;
  readonly #checker: PurgeChecker;
  readonly #lost: LostPurges;
  /** The ended rules that are being made active again. */
  readonly #resuming = new Set<string>();
  readonly #markers = new Map<ResultInspector, PurgeMarker>();

  /** Resolves only once the stored purges are loaded, because no result may be served before then. */
  static async open(deps: PurgesDeps, options: PurgesOptions): Promise<Purges> {
    const purges = new Purges(deps, options);
    await purges.#load();
    const onError = (error: unknown): void =>
      deps.telemetry.log.error(`cannot read the purges: ${errorMessage(error)}`);
    purges.#teardown.use(deps.db.subscribe(PURGES_TOPIC, () => void purges.#load().catch(onError)));
    purges.#teardown.use(
      runPeriodically(() => purges.#loadAndMark(), { clock: deps.clock, intervalMs: RELOAD_INTERVAL, onError }),
    );
    purges.#teardown.use(purges.#checker.start());
    return purges;
  }

  private constructor(deps: PurgesDeps, options: PurgesOptions) {
    this.deps = deps;
    this.#options = options;
    this.#lost = new LostPurges(deps);
    this.#rules = new PurgeRules(deps.db, options.maxHeld);
    this.#checker = new PurgeChecker(deps, this.#rules, this.#load);
  }

  /**
   * Stores a purge that the caller named `by` asked for, and notifies the other replicas. It is in effect on this
   * server when the promise resolves.
   */
  async add(request: { kind: string; value: string; instance: string }, by: string): Promise<Purge> {
    const subject = parsePurgeSubject(request);
    const instance = parseInstanceName(request.instance, 'instance');
    if (!this.#options.isDurable) {
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        'cannot purge: builds are kept in a temporary database, so a restart would undo the purge; set data-dir or builds.sql in the config',
      );
    }
    // A purge of a short id would hide nothing, since results carry the whole id.
    if (subject.kind === 'invocation') await rejectShortId(this.deps, subject.value);
    const row = await insertPurge(this.deps, { ...subject, instance }, by);
    this.deps.telemetry.log.warn({ id: row.id, ...subject, by }, 'cached results were purged');
    await this.#loadAndMark();
    return toPurge(row);
  }

  /** Takes a purge back, so that the results which only it hid are served again. It takes effect as `add` does. */
  async undo({ id, kind, value, all }: UndoRequest, by: string): Promise<UndoOutcome> {
    const hasSubject = kind !== '' || value !== '';
    if (hasSubject === id > 0) throw invalidArgument('id', "give either a purge's id, or its kind and value");
    const target = hasSubject ? parsePurgeSubject({ kind, value }) : { id };
    const { undone, standing } = await undoPurges(this.deps, { ...target, all }, by);
    for (const row of undone) {
      this.deps.telemetry.log.warn({ id: row.id, kind: row.kind, value: row.value, by }, 'a purge was undone');
    }
    await this.#loadAndMark();
    return { undone: undone.map(toPurge), remaining: standing.filter(({ state }) => state === 'active').map(toPurge) };
  }

  /** Wraps an action cache so that a purged result is a miss. No purge ends while this cache holds what it covers. */
  applyTo(cache: InspectableActionCache, { isWritable = true } = {}): ActionCache {
    const rules = this.#rules;
    const marker = this.#openMarker(cache, isWritable);
    if (this.#options.scansSharedCaches || !cache.inspector.isShared) this.#checker.watch(cache.inspector);
    const getUnlessPurged: ActionCache['get'] = async (key, signal) => {
      const result = await cache.get(key, signal);
      if (!result) return undefined;
      const origin = decodeOrigin(result);
      const writtenAt = origin?.at ?? 0;
      // A remote action cache keeps no origins, so the key says which scope a result is in.
      const { digest, scope } = key.derivedFrom ?? key;
      const names = listResultNames(digest.hash, scope ? { ...origin, scope } : origin);
      // A remote cache's results never have an origin, so a purge of all results would hide even the later ones.
      if (cache.inspector.isRemote) names.splice(names.indexOf(ALL_RESULTS_NAME), 1);
      if (!names.some((name) => rules.mayCover(name, writtenAt))) return result;
      const covering = await rules.findCovering(names, writtenAt);
      if (covering.length === 0) return result;
      await this.#noteHiddenResult(cache.inspector, key, covering, writtenAt);
      key.onMiss?.('purged', result);
      return undefined;
    };
    const get: ActionCache['get'] = (key, signal) =>
      rules.isEmpty ? cache.get(key, signal) : getUnlessPurged(key, signal);
    return {
      get: (key, signal) =>
        marker && !marker.isChecked ? marker.check().then(() => get(key, signal)) : get(key, signal),
      put: (key, result, signal) => cache.put(key, result, signal),
    };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  /** Only a cache that outlasts this process, and that keeps the origins of its entries, can hold a marker. */
  #openMarker(cache: InspectableActionCache, isWritable: boolean): PurgeMarker | undefined {
    const { inspector } = cache;
    if (!this.#options.isDurable || !inspector.isShared || inspector.isRemote) return undefined;
    const marker =
      this.#markers.get(inspector) ?? new PurgeMarker(this.deps, cache, { isWritable, reload: this.#load });
    this.#markers.set(inspector, marker);
    // If this fails, the first lookup tries again, and reports the error.
    const firstCheck = marker.check().catch(() => {});
    this.#teardown.defer(() => firstCheck);
    return marker;
  }

  /** A purge holds whether or not its marker is written, so a failure is only logged. The next call tries again. */
  async #loadAndMark(): Promise<void> {
    await this.#load();
    for (const [{ description }, marker] of this.#markers) {
      if (this.#rules.isEmpty && !marker.exists) continue;
      await marker.update().catch((error) => {
        this.deps.telemetry.log.warn(`cannot mark the latest purge in ${description}: ${errorMessage(error)}`);
      });
    }
  }

  /** The result stays hidden whether or not these steps succeed, so a failure is only logged. */
  async #noteHiddenResult(
    cache: ResultInspector,
    key: ActionKey,
    rules: PurgeRule[],
    writtenAt: number,
  ): Promise<void> {
    const { clock, telemetry } = this.deps;
    const { log } = telemetry;
    // The lookup has counted as a use, which would keep a result that builds ask for from ever being evicted.
    const idleMs = Math.max(0, ...rules.map(({ purgedAt }) => clock.now() - purgedAt));
    await cache.backdate?.(key, idleMs).catch((error) => log.debug(`cannot age a result: ${errorMessage(error)}`));
    for (const rule of rules) {
      if (rule.isActive || this.#resuming.has(rule.name)) continue;
      this.#resuming.add(rule.name);
      await recordSightings(this.deps, [{ rule, count: 1, oldestAt: writtenAt }])
        .then(this.#load)
        .catch((error) => log.error(`cannot make a purge active again: ${errorMessage(error)}`));
      this.#resuming.delete(rule.name);
    }
  }

  /** Loads the changes to the purges. Concurrent callers share one run, which starts after their calls. */
  readonly #load = coalesce(async () => {
    await this.#lost.restore();
    await recordForeignPurges(this.deps);
    await this.#rules.load();
  });
}
