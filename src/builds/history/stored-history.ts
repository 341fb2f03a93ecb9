import { sql } from 'kysely';
import type { ActionRef } from '../explain/views.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import { isTrustedBy, type StoredScope, whereTrustedBy } from '../scopes.ts';
import { type BuildsDb, toStorableText } from '../tables.ts';
import { computeActionKey, computeOutputKey, DIRECTORY_HASH } from './keys.ts';

type KeyColumn = 'action' | 'slot';

interface StoredRow {
  readonly at: number;
  readonly data: string;
  readonly cache_scope: StoredScope;
}

/** A build's write of a result to its cache scope. */
export interface ScopedWrite {
  readonly scope: string;
  readonly summary: ActionSummary;
}

interface RowFilter {
  readonly until: number;
  readonly limit: number;
  readonly withMissed: boolean;
}

/** This is in the JSON of a summary only if the build found no result and stored none, since texts have quotes escaped. */
const ONLY_MISSED = '"outcome":"missed"';
const RAN = '"outcome":"ran"';
const MAX_DIRECTORY_DEPTH = 64;
const MAX_RUNS = 16;
/** A look-up of an action's earlier versions returns at most this many rows. */
export const MAX_STORED_VERSIONS = 256;
const MAX_PRODUCERS = 16;
const MAX_PREFETCHED_ROWS = 4000;

/**
 * Looks up the actions that `HistoryIndexer` has stored for all builds but one. Each list has the newest first, and
 * leaves out the builds of other cache scopes than `scope`.
 */
export class StoredHistory {
  readonly #db: BuildsDb;
  readonly #build: string;
  readonly #scope: StoredScope;
  /** All rows of each key that was last prefetched. */
  readonly #prefetched: Record<KeyColumn, Map<string, StoredRow[]>> = { action: new Map(), slot: new Map() };

  constructor(db: BuildsDb, excludedBuild: string, scope: StoredScope) {
    this.#db = db;
    this.#build = excludedBuild;
    this.#scope = scope;
  }

  /**
   * Loads the rows of many keys in one query, for the look-ups that follow. If there are too many, each look-up makes its
   * own query instead, which the index lets stop at the newest rows.
   */
  async prefetch(column: KeyColumn, keys: readonly string[]): Promise<void> {
    const cache = this.#prefetched[column];
    cache.clear();
    if (keys.length === 0) return;
    const rows = await this.#selectOthers()
      .select(['action', 'slot', 'at', 'data', 'cache_scope'])
      .where(column, 'in', keys)
      .limit(MAX_PREFETCHED_ROWS)
      .execute();
    if (rows.length === MAX_PREFETCHED_ROWS) return;
    for (const key of keys) cache.set(key, []);
    for (const row of rows) cache.get(row[column])?.push(row);
  }

  /** Finds what other builds did with the same action, up to the time `until`. */
  async findRuns(actionKey: string, until = Number.MAX_SAFE_INTEGER): Promise<ActionSummary[]> {
    const runs = await this.#find('action', [actionKey], { until, limit: MAX_RUNS, withMissed: true });
    if (runs.length < MAX_RUNS || runs.some(({ outcome }) => outcome !== 'missed')) return runs;
    // Any number of builds that may not write can have missed since the action was last stored.
    return [...runs, ...(await this.#find('action', [actionKey], { until, limit: MAX_RUNS, withMissed: false }))];
  }

  /** Finds the latest builds of other cache scopes that stored a result for the action, up to the time `until`. */
  async findWritesInOtherScopes(actionKey: string, until = Number.MAX_SAFE_INTEGER): Promise<ScopedWrite[]> {
    const rows =
      this.#prefetched.action.get(actionKey) ??
      (await this.#selectOthers()
        .select(['at', 'data', 'cache_scope'])
        .where('action', '=', actionKey)
        .where('at', '<=', Math.ceil(until))
        .where(sql<boolean>`not ${whereTrustedBy(this.#scope)}`)
        .where('data', 'like', `%${RAN}%`)
        .orderBy('at', 'desc')
        .limit(MAX_RUNS)
        .execute());
    return rows
      .filter((row) => !isTrustedBy(this.#scope, row.cache_scope) && row.data.includes(RAN))
      .map((row) => ({ scope: row.cache_scope ?? '', summary: parseSummary(row) }))
      .filter(({ summary }) => summary.end <= until && !summary.localId)
      .sort((a, b) => b.summary.end - a.summary.end)
      .slice(0, MAX_RUNS);
  }

  /** Finds the actions in these slots that started by the time `until`, except those that only missed. */
  findVersions(slotKeys: readonly string[], until: number): Promise<ActionSummary[]> {
    return this.#find('slot', slotKeys, { until, limit: MAX_STORED_VERSIONS, withMissed: false });
  }

  /** Whether an action has produced a directory that holds this path of a runfiles tree. */
  async isInOutputDirectory(runfile: string): Promise<boolean> {
    const slashes = [...runfile.matchAll(/\//g)].slice(0, MAX_DIRECTORY_DEPTH);
    const names = slashes.map(({ index }) => toStorableText(runfile.slice(0, index + 1)));
    if (names.length === 0) return false;
    const outputs = this.#selectProducers().select('o.build').where('o.hash', '=', DIRECTORY_HASH);
    return (await outputs.where('o.name', 'in', names).limit(1).executeTakeFirst()) !== undefined;
  }

  /** Finds the actions that produced a file with this hash and, unless `anyName` is set, with the same name. */
  async findProducers(path: string, hash: string, { anyName }: { anyName: boolean }): Promise<ActionSummary[]> {
    const key = computeOutputKey(path, hash);
    const rows = await this.#selectProducers()
      .select('a.data')
      .where('o.hash', '=', key.hash)
      .$if(!anyName, (query) => query.where('o.name', '=', key.name).orderBy('o.at', 'desc'))
      .limit(MAX_PRODUCERS)
      .execute();
    return rows.map(parseSummary);
  }

  async #find(
    column: KeyColumn,
    keys: readonly string[],
    { until, limit, withMissed }: RowFilter,
  ): Promise<ActionSummary[]> {
    const cache = this.#prefetched[column];
    const rows: StoredRow[] = [];
    for (const key of keys) {
      const found =
        cache.get(key)?.filter((row) => isTrustedBy(this.#scope, row.cache_scope)) ??
        (await this.#selectOthers()
          .select(['at', 'data', 'cache_scope'])
          .where(whereTrustedBy(this.#scope))
          .where(column, '=', key)
          .where('at', '<=', Math.ceil(until))
          .$if(!withMissed, (query) => query.where('data', 'not like', `%${ONLY_MISSED}%`))
          .orderBy('at', 'desc')
          .limit(limit)
          .execute());
      for (const row of found) if (row.at <= until && (withMissed || !row.data.includes(ONLY_MISSED))) rows.push(row);
    }
    return rows
      .sort((a, b) => b.at - a.at)
      .slice(0, limit)
      .map(parseSummary);
  }

  #selectProducers() {
    return this.#db.query
      .selectFrom('kiln_build_outputs as o')
      .innerJoin('kiln_build_actions as a', (join) =>
        join.onRef('a.build', '=', 'o.build').onRef('a.action', '=', 'o.action'),
      )
      .where(whereTrustedBy(this.#scope));
  }

  #selectOthers() {
    return this.#db.query.selectFrom('kiln_build_actions').where('build', '!=', this.#build);
  }
}

/** Lists the latest summaries of an action that were not cache hits, newest first. */
export async function listActionMisses(
  db: BuildsDb,
  action: Pick<ActionRef, 'instance' | 'action'>,
  scope: StoredScope,
): Promise<ActionSummary[]> {
  const runs = await new StoredHistory(db, '', scope).findRuns(computeActionKey(action));
  // Runs are told apart by `outputs`, in which only some rows have sizes.
  return runs
    .filter(({ outcome }) => outcome !== 'hit')
    .map((run) => ({ ...run, outputs: run.outputs.replace(/^([0-9a-f]+)\/\d+ /gm, '$1 ') }));
}

function parseSummary({ data }: { data: string }): ActionSummary {
  return JSON.parse(data);
}
