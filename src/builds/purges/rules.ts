import { sql } from 'kysely';
import { LRUCache } from 'lru-cache';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { BuildsDb } from '../tables.ts';
import { CutoffFilter } from './cutoff-filter.ts';
import { getCutoff } from './names.ts';

/** All of the purges that share a rule name and have not been undone. */
export interface PurgeRule {
  readonly name: string;
  /** The rule covers the results that were written up to this time. */
  readonly cutoff: number;
  /** When the latest of its purges was made. */
  readonly purgedAt: number;
  /** This is false if all of its purges have ended. */
  readonly isActive: boolean;
}

const ROWS_PER_LOAD = 500;
const MAX_CACHED_QUERIES = 10_000;

/**
 * One process's copy of the purges, in bounded memory. Active rules are held exactly, up to a limit. The rest, and
 * those that have ended, leave only a trace in a filter, and the database is asked about a result that matches it.
 */
export class PurgeRules {
  readonly #db: BuildsDb;
  readonly #maxHeld: number;
  readonly #held = new Map<string, PurgeRule>();
  /** Promises are cached, not answers, so that `load` also discards a query that is still in progress. */
  readonly #queried = new LRUCache<string, Promise<PurgeRule | undefined>>({ max: MAX_CACHED_QUERIES });
  #filter: CutoffFilter | undefined;
  #loadedUpTo = { revision: 0, id: 0 };

  constructor(db: BuildsDb, maxHeld: number) {
    this.#db = db;
    this.#maxHeld = maxHeld;
  }

  get isEmpty(): boolean {
    return this.#held.size === 0 && !this.#filter;
  }

  /** Returns false if no rule with this name covers a result that was written at `writtenAt`. It does no I/O. */
  mayCover(name: string, writtenAt: number): boolean {
    const held = this.#held.get(name);
    return held ? writtenAt <= held.cutoff : (this.#filter?.mayCover(name, writtenAt) ?? false);
  }

  /** Returns the rules that cover a result. It throws if it needs the database and cannot read it. */
  async findCovering(names: readonly string[], writtenAt: number): Promise<PurgeRule[]> {
    const covering: PurgeRule[] = [];
    for (const name of new Set(names)) {
      if (!this.mayCover(name, writtenAt)) continue;
      const rule = this.#held.get(name) ?? (await this.#query(name));
      if (rule && writtenAt <= rule.cutoff) covering.push(rule);
    }
    return covering;
  }

  /** Applies the changes since the last call. Calls must not overlap. */
  async load(): Promise<void> {
    for (;;) {
      const { revision, id } = this.#loadedUpTo;
      const changes = await this.#db.query
        .selectFrom('kiln_purge_records')
        .select(['revision', 'id', 'name', 'alias'])
        .where(sql<boolean>`(revision, id) > (${revision}, ${id})`)
        .orderBy('revision')
        .orderBy('id')
        .limit(ROWS_PER_LOAD)
        .execute();
      const last = changes.at(-1);
      if (!last) return;
      const names = [...new Set(changes.flatMap(({ name, alias }) => (alias ? [name, alias] : [name])))];
      const rules = await this.#readRules(names);
      for (const name of names) this.#replace(name, rules.get(name));
      this.#loadedUpTo = last;
      await yieldIfDue();
    }
  }

  #replace(name: string, rule: PurgeRule | undefined): void {
    this.#held.delete(name);
    this.#queried.delete(name);
    if (!rule) return;
    if (rule.isActive && this.#held.size < this.#maxHeld) {
      this.#held.set(name, rule);
      return;
    }
    this.#filter ??= new CutoffFilter();
    this.#filter.add(name, rule.cutoff);
  }

  async #query(name: string): Promise<PurgeRule | undefined> {
    // A client's invocation id may hold a NUL, which PostgreSQL rejects and no purge has.
    if (name.includes('\0')) return undefined;
    const answer = this.#queried.get(name) ?? this.#readRules([name]).then((rules) => rules.get(name));
    this.#queried.set(name, answer);
    try {
      return await answer;
    } catch (error) {
      this.#queried.delete(name);
      throw error;
    }
  }

  /** The result is complete for `names`. It may also hold parts of other rules. */
  async #readRules(names: readonly string[]): Promise<Map<string, PurgeRule>> {
    const groups = await this.#db.query
      .selectFrom('kiln_purge_records')
      .select(({ fn }) => ['kind', 'name', 'alias', 'state', fn.max('at').as('at')])
      .where((where) => where.or([where('name', 'in', names), where('alias', 'in', names)]))
      .where('state', '!=', 'undone')
      .groupBy(['kind', 'name', 'alias', 'state'])
      .execute();
    const rules = new Map<string, PurgeRule>();
    for (const group of groups) {
      for (const name of [group.name, group.alias]) {
        const known = rules.get(name);
        const purgedAt = Math.max(group.at, known?.purgedAt ?? 0);
        const isActive = group.state === 'active' || known?.isActive === true;
        rules.set(name, { name, purgedAt, isActive, cutoff: getCutoff({ kind: group.kind, at: purgedAt }) });
      }
    }
    return rules;
  }
}
