import { type Expression, type SqlBool, sql } from 'kysely';
import { Code, hasCode, invalidArgument, KilnError, quote } from '../lib/errors.ts';
import { MINUTE } from '../lib/units.ts';
import type { Scope } from '../protocol/scope.ts';
import type { RequestContext } from '../transport/admission/request-context.ts';
import { isBuildId } from './build-ids.ts';
import type { BuildsDeps } from './deps.ts';
import { findDisconnectedSide } from './events/disconnection.ts';
import { computeFilterColumns, type FilterColumns } from './list/filter-columns.ts';
import { whereTrustedBy } from './scopes.ts';
import { type BuildRow, type BuildsTransaction, type RequestTotals, toStorableText } from './tables.ts';
import type { BuildFacts, BuildState, BuildView, FileRef } from './views.ts';

/** Returns whether the caller may see what builds did in an instance. */
export type InstanceFilter = (instance: string) => boolean;

/** A build that has had no open event stream and no cache request for this long does not count as running. */
export const BUILD_IDLE_TIMEOUT = MINUTE;
const MAX_CHILDREN = 200;
/** The pages shorten an id to this many characters. */
const SHORT_ID_LENGTH = 8;
const UUID_PREFIX = /^[0-9a-f]{8}-[0-9a-f-]{0,26}$/;
const MAX_PREFIX_MATCHES = 1000;
const MAX_LISTED_MATCHES = 10;
const MAX_SEARCH_TEXT_LENGTH = 4096;

/** Returns a test of whether the caller may see an instance's builds, which it may if it can call GetActionResult. */
export function createInstanceFilter(context: RequestContext): InstanceFilter {
  return (instance) => context.hasPermission('read', 'GetActionResult', instance);
}

export function createRequestCounts(): RequestTotals {
  return {
    requests: 0,
    hits: 0,
    misses: 0,
    executions: 0,
    uploaded: 0,
    downloaded: 0,
    dropped: 0,
    saved_ms: 0,
    queued_ms: 0,
    queue_waits: 0,
  };
}

/**
 * Locks a build's row until the transaction ends, and returns it. Inserts an empty row first if the build is new.
 * `BuildRow` in tables.ts describes the columns.
 */
export async function lockBuild(
  tx: BuildsTransaction,
  id: string,
  caller: string,
  now: number,
  scope?: Scope,
): Promise<BuildRow> {
  const selectForUpdate = tx.lock(tx.query.selectFrom('kiln_builds').selectAll().where('id', '=', id));
  const found = await selectForUpdate.executeTakeFirst();
  if (found) return found;
  const emptyRow: BuildRow = {
    ...createRequestCounts(),
    id,
    listed: 0,
    created_at: now,
    active_at: now,
    heard_at: 0,
    caller: toStorableText(caller),
    ...(scope && { cache_scope: scope }),
    publisher: null,
    outcome: null,
    queued_since: 0,
    waited_ms: 0,
    branch: '',
    workspace: '',
    author: '',
    source_commit: '',
    ...computeFilterColumns({}),
    parent: '',
    search: '',
    facts: '{}',
    instances: '[]',
    malformed: 0,
    log_version: '',
    console_bytes: 0,
    event_bytes: 0,
    request_bytes: 0,
    revision: 0,
    indexed_revision: 0,
    unsettled: 0,
    unexplained: 0,
    summarized_at: 0,
    attempts: 0,
    due_at: 0,
  };
  await tx.query
    .insertInto('kiln_builds')
    .values(emptyRow)
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  return selectForUpdate.executeTakeFirstOrThrow();
}

/**
 * Returns the `facts` column, which holds what is known of the build as a whole, such as its user and branch. Also
 * returns the columns that are derived from it so that queries can filter on them.
 */
export function computeFactColumns(
  { id, caller, cache_scope }: BuildRow,
  facts: BuildFacts,
): Pick<BuildRow, 'facts' | 'branch' | 'workspace' | 'author' | 'source_commit' | 'parent' | 'search'> & FilterColumns {
  const { tool, command, patterns = [], user, host, branch = '', commit = '', repo, workspace } = facts;
  const words = [
    id,
    caller,
    ...(cache_scope ? [`scope:${cache_scope}`] : []),
    tool,
    command,
    user,
    host,
    branch,
    commit,
    repo,
    ...patterns,
  ];
  return {
    facts: JSON.stringify(facts),
    branch: toStorableText(branch),
    workspace: workspace ? toStorableText(`${host || caller}:${workspace}`) : '',
    author: user || caller,
    source_commit: commit,
    ...computeFilterColumns(facts),
    parent: facts.parent ?? '',
    search: toStorableText(words.join(' ').toLowerCase(), MAX_SEARCH_TEXT_LENGTH),
  };
}

/** A build is visible only to a caller who may see every instance that it used. */
export function isBuildVisible({ instances }: Pick<BuildRow, 'instances'>, canSee: InstanceFilter): boolean {
  return (JSON.parse(instances) as string[]).every(canSee);
}

/** Does what `isBuildVisible` does in another thread, which must ask the serving thread about each instance. */
export async function askIfBuildVisible(
  { instances }: Pick<BuildRow, 'instances'>,
  canSee: (instance: string) => Promise<boolean>,
): Promise<boolean> {
  return (await Promise.all((JSON.parse(instances) as string[]).map(canSee))).every(Boolean);
}

/**
 * Finds a build by its id or, failing that, by a prefix of at least `SHORT_ID_LENGTH` characters, so callers must go on
 * with the id of the returned row. A build that the caller may not see is treated as one that does not exist.
 */
export async function findBuild(deps: Pick<BuildsDeps, 'db'>, id: string, canSee: InstanceFilter): Promise<BuildRow> {
  const findExact = async (fullId: string): Promise<BuildRow | undefined> => {
    const row = await deps.db.query.selectFrom('kiln_builds').selectAll().where('id', '=', fullId).executeTakeFirst();
    // `listed` is 0 for a row that users must not see, such as that of a build that is being removed.
    return row?.listed && isBuildVisible(row, canSee) ? row : undefined;
  };
  const exact = isBuildId(id) && (await findExact(id));
  if (exact) return exact;
  const fullId = isBuildId(id) && id.length >= SHORT_ID_LENGTH && (await expandShortId(deps, id, canSee));
  const row = fullId && (await findExact(fullId));
  if (row) return row;
  const hint = id.length < SHORT_ID_LENGTH ? ` (a short id needs at least ${SHORT_ID_LENGTH} characters)` : '';
  throw new KilnError(
    Code.NOT_FOUND,
    `build ${quote(id)} was not found; it may not have started, or may have expired${hint}`,
  );
}

/**
 * Throws if `id` is not the id of a build, but is short for one. An id that fits no build passes, because its build may
 * have expired. Only an admin may be told the result, since it considers every build.
 */
export async function rejectShortId(deps: Pick<BuildsDeps, 'db'>, id: string): Promise<void> {
  // Pages show no other prefix. An expired `nightly-1` must not be taken to be short for `nightly-12`.
  if (id.length !== SHORT_ID_LENGTH && !UUID_PREFIX.test(id)) return;
  const build = await findBuild(deps, id, () => true).catch((error) => {
    if (!hasCode(error, Code.NOT_FOUND)) throw error;
  });
  if (build && build.id !== id)
    throw invalidArgument('invocation', `${quote(id)} is short for ${JSON.stringify(build.id)}; give the whole id`);
}

/** Returns the id of the one visible build that starts with `prefix`, if any. Throws if there may be several. */
async function expandShortId(
  { db }: Pick<BuildsDeps, 'db'>,
  prefix: string,
  canSee: InstanceFilter,
): Promise<string | undefined> {
  // Both databases order text by its bytes, so this range of the primary key holds the ids with the prefix.
  const rows = await db.query
    .selectFrom('kiln_builds')
    .select(['id', 'instances', 'listed'])
    .where('id', '>', prefix)
    .where('id', '<', `${prefix}\u{10ffff}`)
    .orderBy('id')
    .limit(MAX_PREFIX_MATCHES)
    .execute();
  const ids = rows.filter((row) => row.listed && isBuildVisible(row, canSee)).map(({ id }) => id);
  const isComplete = rows.length < MAX_PREFIX_MATCHES;
  if (ids.length <= 1 && isComplete) return ids[0];
  const listed = ids.slice(0, MAX_LISTED_MATCHES).map((id) => JSON.stringify(id));
  if (!isComplete || ids.length > listed.length) listed.push(listed.length > 0 ? 'and more' : 'too many builds');
  throw new KilnError(
    Code.INVALID_ARGUMENT,
    `the short id ${quote(prefix)} is ambiguous: it matches ${listed.join(', ')}; give more of the id`,
  );
}

/**
 * Lists the builds that a CI run started, oldest first. Any client can name a run as its parent, so only builds whose
 * events came from the identity that the run acts as (`run.as`) count.
 */
export async function listChildBuilds(
  { db }: BuildsDeps,
  { id, facts, cache_scope }: BuildRow,
  canSee: InstanceFilter,
): Promise<BuildRow[]> {
  const { run }: BuildFacts = JSON.parse(facts);
  if (!run) return [];
  const children = db.query
    .selectFrom('kiln_builds')
    .selectAll()
    .where('parent', '=', id)
    .where('publisher', '=', toStorableText(run.as))
    .where(whereTrustedBy(cache_scope));
  const rows = await children.where('listed', '=', 1).orderBy('created_at').limit(MAX_CHILDREN).execute();
  return rows.filter((row) => isBuildVisible(row, canSee));
}

/**
 * Until a build has an outcome, its state depends on when its event stream was last seen open (`heard_at`). A build
 * with no `publisher` has sent no events, so the time of its last cache request (`active_at`) is used instead.
 */
export function getBuildState(row: BuildRow, now: number): BuildState {
  if (row.outcome) return row.outcome;
  if (row.publisher === null) return row.active_at > now - BUILD_IDLE_TIMEOUT ? 'running' : 'ended';
  if (row.heard_at <= now - BUILD_IDLE_TIMEOUT) return 'disconnected';
  return row.queued_since > 0 ? 'queued' : 'running';
}

export function isInProgress(state: BuildState): boolean {
  return state === 'queued' || state === 'running';
}

/** Returns the part of a CI run's duration that it spent in the queue. */
function getQueuedMs({ created_at, queued_since, waited_ms }: BuildRow, durationMs: number): number {
  const currentWaitMs = queued_since > 0 ? Math.max(0, created_at + durationMs - queued_since) : 0;
  return Math.min(durationMs, waited_ms + currentWaitMs);
}

/** Bazel's execution log holds every action's variables and arguments unredacted, so a view never links to it. */
function withholdExecutionLog(file: FileRef): FileRef {
  if (!file.blob || !/^execution[._]log\b/.test(file.name)) return file;
  return { name: file.name, text: 'Not offered for download, because its variables and arguments are not redacted.' };
}

export function toBuildView(row: BuildRow, now: number): BuildView {
  const { id, caller, requests, hits, misses, executions, uploaded, downloaded, dropped } = row;
  const state = getBuildState(row, now);
  const facts: BuildFacts = JSON.parse(row.facts);
  const hasEvents = row.publisher !== null;
  // This is the duration by the server's clock, for a build that has not reported both its start and its end.
  const observedMs = (isInProgress(state) && hasEvents ? now : row.active_at) - row.created_at;
  const durationMs = Math.max(0, facts.startedAt && facts.finishedAt ? facts.finishedAt - facts.startedAt : observedMs);
  return {
    id,
    state,
    disconnectedBy: state === 'disconnected' ? findDisconnectedSide(row, facts) : undefined,
    caller,
    scope: row.cache_scope ?? undefined,
    facts: { ...facts, logs: facts.logs?.map(withholdExecutionLog) },
    hasEvents,
    startedAt: row.created_at,
    durationMs,
    queuedMs: facts.run && getQueuedMs(row, durationMs),
    counts: {
      requests,
      hits,
      misses,
      executions,
      uploaded,
      downloaded,
      dropped,
      savedMs: row.saved_ms,
      queuedMs: row.queued_ms,
    },
    malformedEvents: row.malformed,
    consoleBytes: row.console_bytes,
  };
}

/** Parses a cursor of the form `NUMBER:TEXT`, which is the sort key of the previous page's last row. */
export function parsePageCursor(after: string): [number, string] {
  const [, number, text] = /^(\d{1,15}):([^\0]*)$/.exec(after) ?? [];
  if (number === undefined || text === undefined) {
    throw invalidArgument('after', 'the cursor is not valid; pass the "next" value of the previous page');
  }
  return [Number(number), text];
}

/** Builds a case-insensitive substring condition. */
export function columnContains(column: string, text: string): Expression<SqlBool> {
  return sql`lower(${sql.ref(column)}) like ${toContainsPattern(text)} escape '!'`;
}

/** Returns a LIKE pattern in lower case, for `escape '!'`. The wildcards in `text` match only themselves. */
export function toContainsPattern(text: string): string {
  return `%${toStorableText(text).toLowerCase().replace(/[!%_]/g, '!$&')}%`;
}
