import { LRUCache } from 'lru-cache';
import type { Clock } from '../../../lib/clock.ts';
import type { Database } from '../../../lib/db/database.ts';
import { Code, errorMessage, KilnError } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { MINUTE } from '../../../lib/units.ts';
import { isProtectiveAction } from './actions.ts';
import {
  type AuditLogActor,
  type AuditLogDraft,
  type AuditLogEvent,
  type AuditLogSubject,
  chooseTier,
  draftEndedEntry,
  draftEntry,
} from './entry.ts';
import { type AuditLogQuery, searchAuditLog } from './search.ts';
import { type AuditLogLimits, COMMAND_ENTRY_TOPIC, endEntry, insertEntry } from './store.ts';
import { AUDIT_LOG_COLUMNS, type AuditLogTables } from './tables.ts';
import type { AuditLogPage } from './views.ts';

export interface AuditLogDeps {
  /** Without a database, entries go only to the server's log. */
  readonly db: Database<AuditLogTables> | undefined;
  readonly clock: Clock;
  readonly log: Logger;
  /** A command does not know its server's limits, so it has none, and deletes nothing. */
  readonly limits: AuditLogLimits | undefined;
}

/** A process stores this many entries a minute, in each tier, for one actor that is not an admin. */
const MAX_ENTRIES_PER_MINUTE = 30;

/** Records who administered the server, signed in or logged in. Each entry is also a line in the server's log. */
export class AuditLog {
  readonly #deps: AuditLogDeps;
  readonly #recentCounts = new LRUCache<string, { minute: number; count: number }>({ max: 10_000 });

  constructor(deps: AuditLogDeps) {
    this.#deps = deps;
  }

  get limits(): AuditLogLimits | undefined {
    return this.#deps.limits;
  }

  /**
   * Stores an entry, runs `work`, and then stores its outcome, so that not even a crash leaves an action unrecorded. If
   * the entry cannot be stored, it throws and does not run `work`, unless the action is a protective one.
   * `describeResult` may name the subject more exactly than the request did.
   */
  async perform<T>(
    who: AuditLogActor,
    event: AuditLogEvent,
    work: () => Promise<T>,
    describeResult?: (result: T) => AuditLogSubject,
  ): Promise<T> {
    if (!this.#takeAllowance(draftEntry(who, event))) {
      const problem = `the audit log takes ${MAX_ENTRIES_PER_MINUTE} entries a minute from one caller; try again in a minute`;
      throw new KilnError(Code.RESOURCE_EXHAUSTED, problem);
    }
    const id = await this.#insert(draftEntry(who, event)).catch((cause) => {
      if (isProtectiveAction(event.action)) return undefined;
      const { code, message } = KilnError.from(cause);
      const refusal = new KilnError(code, `nothing was done, because the audit log cannot record it: ${message}`);
      this.#logUnstored(draftEndedEntry(who, event, refusal), cause);
      throw refusal;
    });
    let result: T;
    try {
      result = await work();
    } catch (thrown) {
      await this.#end(id, draftEndedEntry(who, event, thrown));
      throw thrown;
    }
    await this.#end(id, draftEndedEntry(who, { ...event, ...describeResult?.(result) }));
    return result;
  }

  /**
   * Records something that has already happened, or that `error` prevented. It never rejects: an entry that cannot be
   * stored goes only to the server's log.
   */
  async record(who: AuditLogActor, event: AuditLogEvent, error?: unknown): Promise<void> {
    const draft = draftEndedEntry(who, event, error);
    if (this.#takeAllowance(draft)) await this.#end(undefined, draft);
  }

  async search(query: AuditLogQuery): Promise<AuditLogPage> {
    const { db, clock, limits } = this.#deps;
    if (!db) {
      throw new KilnError(
        Code.FAILED_PRECONDITION,
        'this server has no database for an audit log, and writes the entries only to its log; set `data-dir` in its config',
      );
    }
    // An expired entry is deleted only when a later one is added.
    const oldest = limits ? clock.now() - limits.auditLogRetention : 0;
    return searchAuditLog(db, { ...query, from: Math.max(query.from ?? 0, oldest) });
  }

  /** Copies to this server's log the entries that commands add from now on. */
  logCommandEntries(): Disposable | undefined {
    const { db, log } = this.#deps;
    let lastPayload = '';
    return db?.subscribe(COMMAND_ENTRY_TOPIC, (payload) => {
      // SQLite may deliver a notification twice.
      if (!payload || payload === lastPayload) return;
      lastPayload = payload;
      const entries = db.query.selectFrom('kiln_audit_log').select(AUDIT_LOG_COLUMNS);
      void entries
        .where('id', '=', Number(payload))
        .executeTakeFirstOrThrow()
        .then(
          ({ at: _, ...entry }) => this.#logEntry(entry),
          (error) => log.debug(`cannot read a command's entry of the audit log: ${errorMessage(error)}`),
        );
    });
  }

  async #insert(draft: AuditLogDraft): Promise<number | undefined> {
    const { db, clock, limits } = this.#deps;
    return db && insertEntry(db, { ...draft, at: clock.now() }, limits);
  }

  /** Stores and logs an entry that has its outcome. `id` is undefined if the entry is not in the database yet. */
  async #end(id: number | undefined, draft: AuditLogDraft): Promise<void> {
    const { db } = this.#deps;
    try {
      if (db && id !== undefined) await endEntry(db, id, draft);
      this.#logEntry({ id: id ?? (await this.#insert(draft)), ...draft });
    } catch (cause) {
      this.#logUnstored(draft, cause);
    }
  }

  #takeAllowance(draft: AuditLogDraft): boolean {
    const tier = chooseTier(draft);
    if (tier === 'admin') return true;
    const key = `${tier} ${draft.actor}`;
    const minute = Math.floor(this.#deps.clock.now() / MINUTE);
    const recent = this.#recentCounts.get(key);
    const count = recent?.minute === minute ? recent.count + 1 : 1;
    this.#recentCounts.set(key, { minute, count });
    if (count === MAX_ENTRIES_PER_MINUTE + 1) {
      const problem = `a caller has made ${MAX_ENTRIES_PER_MINUTE} entries in this minute, so the rest are dropped`;
      this.#deps.log.warn({ actor: draft.actor, address: draft.address }, `audit log: ${problem}`);
    }
    return count <= MAX_ENTRIES_PER_MINUTE;
  }

  #logEntry(entry: AuditLogDraft & { id?: number }): void {
    this.#deps.log.info({ auditLog: entry }, `audit log: ${summarize(entry)}`);
  }

  #logUnstored(entry: AuditLogDraft, cause: unknown): void {
    this.#deps.log.warn({ auditLog: entry }, `audit log (not stored: ${errorMessage(cause)}): ${summarize(entry)}`);
  }
}

/** A caller's text stays in the line's fields, where it is escaped. */
function summarize({ action, outcome }: AuditLogDraft): string {
  return `${action} ${outcome}`;
}
