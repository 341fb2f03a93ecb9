import { sql } from 'kysely';
import type { ResultOrigin } from '../../cache/services/provenance.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { extractBuildId } from '../build-ids.ts';
import { columnContains, getBuildState, isInProgress } from '../build-queries.ts';
import { type BuildRow, toStorableText } from '../tables.ts';
import type { ResultPage } from '../views.ts';
import { CHECK_EXPIRY, findBlockingCheck } from './ending.ts';
import { listCallerNames, listResultNames } from './names.ts';
import type { PurgesDeps } from './records.ts';
import type { PurgeCheckRow, PurgeRow } from './tables.ts';
import type { CoveringPurge, Purge, PurgeDetail, PurgeState } from './views.ts';

export interface PurgeQuery {
  /** Each word must occur in the purge's kind or value, or in the name of who made or undid it. */
  readonly search: string;
  /** One of the states, or `all`. An empty string means `active`. */
  readonly state: string;
  /** The `next` cursor of the previous page, or empty. */
  readonly after: string;
  readonly limit: number;
}

const STATES: readonly PurgeState[] = ['active', 'ended', 'undone'];
const MAX_SEARCH_WORDS = 8;
/** The most purges to show with one build or one action. */
const MAX_COVERING = 10;

export function toPurge({ id, kind, value, at, caller, instance, state, closed_at, undone_by }: PurgeRow): Purge {
  const closing = { closedAt: closed_at || undefined, undoneBy: state === 'undone' ? undone_by : undefined };
  return { id, kind, value, at, by: caller, instance, state, ...closing };
}

/** Returns a page of purges, newest first. */
export async function listPurges(deps: PurgesDeps, request: PurgeQuery): Promise<ResultPage<PurgeDetail>> {
  const { search, after, limit } = request;
  let query = deps.db.query.selectFrom('kiln_purge_records').selectAll().select(countRepeats);
  if (request.state !== 'all') query = query.where('state', '=', parseState(request.state || 'active'));
  for (const word of search.split(/\s+/).filter(Boolean).slice(0, MAX_SEARCH_WORDS)) {
    const columns = ['kind', 'value', 'caller', 'undone_by'];
    query = query.where((where) => where.or(columns.map((column) => columnContains(column, extractBuildId(word)))));
  }
  if (!/^\d{0,15}$/.test(after)) {
    throw invalidArgument('after', 'the cursor is not valid; pass the "next" value of the previous page');
  }
  if (after) query = query.where('id', '<', Number(after));
  const found = await query
    .orderBy('id', 'desc')
    .limit(limit + 1)
    .execute();
  const rows = await addDetails(deps, found.slice(0, limit));
  return { rows, next: found.length > limit ? String(rows.at(-1)?.id) : undefined };
}

/** Lists the purges of a build, and those of its caller and its cache scope that were made after it began. */
export function listBuildPurges(deps: PurgesDeps, build: BuildRow): Promise<CoveringPurge[]> {
  const { id, caller, cache_scope, created_at } = build;
  const scopeNames = cache_scope ? [`scope ${cache_scope}`] : [];
  return listCovering(deps, [`invocation ${id}`, ...listCallerNames(caller), ...scopeNames], created_at);
}

/** Lists the purges that cover the result which is stored under `hash`. */
export function listResultPurges(deps: PurgesDeps, hash: string, origin?: ResultOrigin): Promise<CoveringPurge[]> {
  return listCovering(deps, listResultNames(hash, origin), origin?.at ?? 0);
}

async function listCovering(deps: PurgesDeps, names: string[], writtenAt: number): Promise<CoveringPurge[]> {
  const storable = names.map((name) => toStorableText(name, name.length));
  const rows = await deps.db.query
    .selectFrom('kiln_purge_records')
    .selectAll()
    .select(countRepeats)
    .where('name', 'in', storable)
    .where('state', '!=', 'undone')
    .where((where) => where.or([where('kind', '=', 'invocation'), where('at', '>=', Math.ceil(writtenAt))]))
    .orderBy('id', 'desc')
    .limit(MAX_COVERING)
    .execute();
  return rows.map((row) => ({ ...toPurge(row), repeats: row.repeats }));
}

const countRepeats = sql<number>`(select count(*) from kiln_purge_records as other
  where other.name = kiln_purge_records.name and other.id <> kiln_purge_records.id and other.state <> 'undone')`.as(
  'repeats',
);

function parseState(text: string): PurgeState {
  const state = STATES.find((known) => known === text);
  if (!state) throw invalidArgument('state', `${quote(text)} is not one of ${STATES.join(', ')}, all`);
  return state;
}

async function addDetails({ db, clock }: PurgesDeps, rows: (PurgeRow & { repeats: number })[]): Promise<PurgeDetail[]> {
  if (rows.length === 0) return [];
  const now = clock.now();
  const checks = await db.query
    .selectFrom('kiln_purge_checks')
    .selectAll()
    .where('heard_at', '>=', now - CHECK_EXPIRY)
    .orderBy('started_at')
    .execute();
  const ids = rows.filter(({ kind, state }) => kind === 'invocation' && state === 'active').map(({ value }) => value);
  const builds =
    ids.length > 0 ? await db.query.selectFrom('kiln_builds').selectAll().where('id', 'in', ids).execute() : [];
  const running = new Set(
    builds.filter((row) => isInProgress(getBuildState(row, now))).map(({ id }) => `invocation ${id}`),
  );
  return rows.map((row) => ({
    ...toPurge(row),
    status: describeStatus(row, checks, running.has(row.name)),
    seenAt: row.seen_at || undefined,
    repeats: row.repeats,
  }));
}

/** `checks` are sorted by when their last scan began. */
function describeStatus(row: PurgeRow, checks: readonly PurgeCheckRow[], isBuildRunning: boolean): string {
  if (row.state === 'undone') return `Undone by ${row.undone_by}.`;
  if (row.state === 'ended') return 'No cache held a result that it covers.';
  const blocking = findBlockingCheck(checks, row.kind);
  if (blocking) return `It cannot end, because of ${blocking.label}: ${blocking.problem}.`;
  if (isBuildRunning) return 'It stays while the build runs, because it also covers what the build writes later.';
  const [slowest] = checks;
  if (row.seen_at > 0 && row.seen_at >= (slowest?.started_at ?? 0)) {
    const results = row.seen_count === 1 ? '1 result' : `${row.seen_count.toLocaleString('en-US')} results`;
    return `It ends once what it covers is evicted or rewritten. At least ${results} remained.`;
  }
  return `It ends if the next scan of ${checks.length === 1 ? slowest?.label : 'each cache'} finds nothing that it covers.`;
}
