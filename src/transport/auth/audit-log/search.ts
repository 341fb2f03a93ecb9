import { type SqlBool, sql } from 'kysely';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { containsText } from '../../../lib/db/contains-text.ts';
import type { Database } from '../../../lib/db/database.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { AUDIT_LOG_ACTIONS } from './actions.ts';
import { AUDIT_LOG_COLUMNS, type AuditLogTables } from './tables.ts';
import type { AuditLogEntry, AuditLogOutcome, AuditLogPage } from './views.ts';

/** Selects entries. A field that is absent or empty selects all. */
export interface AuditLogQuery {
  /** Each word must occur in the entry's actor, address, action, target, detail or error. */
  readonly search?: string;
  /** An actor's whole name. */
  readonly actor?: string;
  /** An action such as `key.create`, or a group of them such as `key`. */
  readonly action?: string;
  readonly outcome?: string;
  /** The range of times, in milliseconds since the Unix epoch. It includes `from`, and excludes `to`. */
  readonly from?: number;
  readonly to?: number;
  /** The `next` of the previous page. */
  readonly after?: string;
  readonly limit?: number;
}

const OUTCOMES: readonly string[] = ['ok', 'failed', 'denied', 'unknown'] satisfies AuditLogOutcome[];
const DEFAULT_PAGE_SIZE = 100;
const MAX_PAGE_SIZE = 1000;
const MAX_WORDS = 10;
/** One statement reads at most this many entries, because on SQLite it runs on the thread that serves the cache. */
const SCAN_SIZE = 2000;

/** Returns a page of the matching entries, newest first. A page is short only if no older entry matches. */
export async function searchAuditLog(db: Database<AuditLogTables>, query: AuditLogQuery): Promise<AuditLogPage> {
  const { search = '', actor, action, outcome, from, to, after } = query;
  const limit = Math.min(query.limit || DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE);
  const words = search.split(/\s+/).filter(Boolean);
  checkQuery(query, words);

  const entries = db.query.selectFrom('kiln_audit_log').orderBy('id', 'desc');
  let matching = entries.select(AUDIT_LOG_COLUMNS);
  if (actor) matching = matching.where('actor', '=', actor);
  if (action) matching = matching.where('action', 'in', expandAction(action));
  if (outcome) matching = matching.where('outcome', '=', outcome as AuditLogOutcome);
  // The `+ 0` keeps SQLite from scanning by the index of times, in place of the bounded range of ids.
  if (from) matching = matching.where(sql<SqlBool>`at + 0 >= ${from}`);
  if (to) matching = matching.where(sql<SqlBool>`at + 0 < ${to}`);
  const text = sql`actor || ' ' || address || ' ' || action || ' ' || target || ' ' || detail || ' ' || error`;
  for (const word of words) matching = matching.where(containsText(text, word));

  const rows: AuditLogEntry[] = [];
  let end = after ? Number(after) : Number.MAX_SAFE_INTEGER;
  while (end > 0 && rows.length <= limit) {
    const older = entries.select('id').where('id', '<', end);
    const start = (await older.limit(1).offset(SCAN_SIZE).executeTakeFirst())?.id ?? 0;
    const inRange = matching.where('id', '>=', start).where('id', '<', end);
    rows.push(...(await inRange.limit(limit + 1 - rows.length).execute()));
    end = start;
    await yieldIfDue();
  }
  const page = rows.slice(0, limit);
  return { rows: page, next: rows.length > limit ? String(page.at(-1)?.id) : undefined };
}

function checkQuery({ search = '', actor = '', outcome, after = '' }: AuditLogQuery, words: readonly string[]): void {
  if (outcome && !OUTCOMES.includes(outcome)) {
    throw invalidArgument('outcome', `${quote(outcome)} is not one of ${OUTCOMES.join(', ')}`);
  }
  if (!/^\d{0,15}$/.test(after)) throw invalidArgument('after', `${quote(after)} is not a cursor of the audit log`);
  if (words.length > MAX_WORDS || search.length > 1024 || `${search}${actor}`.includes('\0')) {
    throw invalidArgument('search', `expected at most ${MAX_WORDS} words of text; this limit is fixed`);
  }
}

function expandAction(wanted: string): string[] {
  const all = Object.keys(AUDIT_LOG_ACTIONS);
  const actions = all.filter((action) => action === wanted || action.startsWith(`${wanted}.`));
  if (actions.length > 0) return actions;
  throw invalidArgument('action', `${quote(wanted)} is not one of ${all.join(', ')}, or the first part of one`);
}
