import { type Expression, type SqlBool, sql } from 'kysely';
import { Code, invalidArgument, KilnError, quote } from '../lib/errors.ts';
import { MINUTE } from '../lib/units.ts';
import type { RequestContext } from '../transport/admission/request-context.ts';
import { isBuildId } from './build-ids.ts';
import type { BuildsDeps } from './deps.ts';
import { type BuildRow, type BuildsTransaction, toStorableText } from './tables.ts';
import type { BuildFacts, BuildState, BuildView, RequestCounts, ResultPage } from './views.ts';

/** Whether a caller may see what concerns an instance. */
export type InstanceVisibility = (instance: string) => boolean;

export interface BuildQuery {
  readonly search: string;
  readonly state: string;
  readonly after: string;
}

/** A build that shows no sign of life for this long is no longer running. */
export const BUILD_IDLE_TIMEOUT = MINUTE;
const PAGE_SIZE = 50;
const MAX_CHILDREN = 200;
const MAX_SEARCH_WORDS = 8;

/** To an ACL, looking at what was done in an instance is reading its results. */
export function getVisibility(context: RequestContext): InstanceVisibility {
  return (instance) => context.hasPermission('read', 'GetActionResult', instance);
}

export function createRequestCounts(): RequestCounts {
  return { requests: 0, hits: 0, misses: 0, executions: 0, uploaded: 0, downloaded: 0, dropped: 0 };
}

/** Holds a build's row for a change, and makes it first if it is new. */
export async function lockBuild(tx: BuildsTransaction, id: string, caller: string, now: number): Promise<BuildRow> {
  const selectForUpdate = tx.lock(tx.query.selectFrom('kiln_builds').selectAll().where('id', '=', id));
  const found = await selectForUpdate.executeTakeFirst();
  if (found) return found;
  const emptyRow: BuildRow = {
    ...createRequestCounts(),
    ...{ id, listed: 0, created_at: now, active_at: now, heard_at: 0, caller: toStorableText(caller), publisher: null },
    ...{
      outcome: null,
      branch: '',
      parent: '',
      search: '',
      facts: '{}',
      instances: '[]',
      malformed: 0,
      log_version: '',
    },
    ...{ console_bytes: 0, event_bytes: 0, request_bytes: 0, revision: 0, unsettled: 0 },
  };
  await tx.query
    .insertInto('kiln_builds')
    .values(emptyRow)
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  return selectForUpdate.executeTakeFirstOrThrow();
}

/** The columns that follow from a build's facts. */
export function computeFactColumns(
  { id, caller }: BuildRow,
  facts: BuildFacts,
): Pick<BuildRow, 'facts' | 'branch' | 'parent' | 'search'> {
  const { tool, command, patterns = [], user, host, branch = '', commit, repo } = facts;
  const words = [id, caller, tool, command, user, host, branch, commit, repo, ...patterns];
  return {
    facts: JSON.stringify(facts),
    branch: toStorableText(branch),
    parent: facts.parent ?? '',
    search: toStorableText(words.join(' ').toLowerCase(), 4096),
  };
}

export function isBuildVisible({ instances }: Pick<BuildRow, 'instances'>, canSee: InstanceVisibility): boolean {
  return (JSON.parse(instances) as string[]).every(canSee);
}

/** A build that the caller may not see is reported as one that is not there. */
export async function findBuild({ db }: BuildsDeps, id: string, canSee: InstanceVisibility): Promise<BuildRow> {
  const query = db.query.selectFrom('kiln_builds').selectAll().where('id', '=', id);
  const row = isBuildId(id) ? await query.executeTakeFirst() : undefined;
  if (row?.listed && isBuildVisible(row, canSee)) return row;
  throw new KilnError(Code.NOT_FOUND, `there is no build ${quote(id)}; it may not have begun, or may have expired`);
}

/** The builds of a run, the oldest first. Another caller cannot add to them. */
export async function listChildBuilds(
  { db }: BuildsDeps,
  { id, facts }: BuildRow,
  canSee: InstanceVisibility,
): Promise<BuildRow[]> {
  const { run }: BuildFacts = JSON.parse(facts);
  if (!run) return [];
  const children = db.query
    .selectFrom('kiln_builds')
    .selectAll()
    .where('parent', '=', id)
    .where('publisher', '=', toStorableText(run.as));
  const rows = await children.where('listed', '=', 1).orderBy('created_at').limit(MAX_CHILDREN).execute();
  return rows.filter((row) => isBuildVisible(row, canSee));
}

export function getBuildState(row: BuildRow, now: number): BuildState {
  if (row.outcome) return row.outcome;
  if (row.publisher === null) return row.active_at > now - BUILD_IDLE_TIMEOUT ? 'running' : 'ended';
  return row.heard_at > now - BUILD_IDLE_TIMEOUT ? 'running' : 'disconnected';
}

export function toBuildView(row: BuildRow, now: number): BuildView {
  const { id, caller, requests, hits, misses, executions, uploaded, downloaded, dropped } = row;
  const [state, facts] = [getBuildState(row, now), JSON.parse(row.facts) as BuildFacts];
  const hasEvents = row.publisher !== null;
  const observedMs = (state === 'running' && hasEvents ? now : row.active_at) - row.created_at;
  return {
    ...{ id, state, caller, facts, hasEvents, startedAt: row.created_at },
    durationMs: Math.max(0, facts.startedAt && facts.finishedAt ? facts.finishedAt - facts.startedAt : observedMs),
    counts: { requests, hits, misses, executions, uploaded, downloaded, dropped },
    malformedEvents: row.malformed,
    consoleBytes: row.console_bytes,
  };
}

/** The newest first. A page is short of those that the caller may not see. */
export async function listBuilds(
  { db, clock }: BuildsDeps,
  { search, state, after }: BuildQuery,
  canSee: InstanceVisibility,
): Promise<ResultPage<BuildView>> {
  const now = clock.now();
  let query = db.query.selectFrom('kiln_builds').selectAll().where('listed', '=', 1);
  for (const word of search.split(/\s+/).filter(Boolean).slice(0, MAX_SEARCH_WORDS))
    query = query.where(columnContains('search', word));
  if (state) query = query.where(isInState(state, now));
  if (after) {
    const [at, id] = parsePageCursor(after);
    query = query.where(sql<boolean>`(created_at, id) < (${at}, ${id})`);
  }
  const found = await query
    .orderBy('created_at', 'desc')
    .orderBy('id', 'desc')
    .limit(PAGE_SIZE + 1)
    .execute();
  const last = found.length > PAGE_SIZE ? found[PAGE_SIZE - 1] : undefined;
  const rows = found
    .slice(0, PAGE_SIZE)
    .filter((row) => isBuildVisible(row, canSee))
    .map((row) => toBuildView(row, now));
  return {
    rows: rows.map(({ facts: { options, metadata, logs, artifacts, ...facts }, ...build }) => ({ ...build, facts })),
    next: last && `${last.created_at}:${last.id}`,
  };
}

/** Reads `NUMBER:TEXT`, the place where a page ended. */
export function parsePageCursor(after: string): [number, string] {
  const [, number, text] = /^(\d{1,15}):([^\0]*)$/.exec(after) ?? [];
  if (number === undefined || text === undefined) throw invalidArgument('after', 'it is not from an earlier page');
  return [Number(number), text];
}

/** Whatever the case. Nothing in `text` is a wildcard. */
export function columnContains(column: string, text: string): Expression<SqlBool> {
  const pattern = `%${toStorableText(text).toLowerCase().replace(/[!%_]/g, '!$&')}%`;
  return sql`lower(${sql.ref(column)}) like ${pattern} escape '!'`;
}

function isInState(state: string, now: number): Expression<SqlBool> {
  if (state === 'succeeded' || state === 'failed') return sql`outcome = ${state}`;
  if (state !== 'running') throw invalidArgument('state', `${quote(state)} is not running, succeeded or failed`);
  return sql`outcome is null and case when publisher is null then active_at else heard_at end > ${now - BUILD_IDLE_TIMEOUT}`;
}
