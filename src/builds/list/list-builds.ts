import { sql } from 'kysely';
import { invalidArgument } from '../../lib/errors.ts';
import { type InstanceFilter, isBuildVisible, parsePageCursor, toBuildView } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { type StoredScope, whereTrustedBy } from '../scopes.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';
import type { BuildView, ResultPage } from '../views.ts';
import { type Condition, isInState, parseIsoTime, toSearchConditions } from './conditions.ts';
import { type BuildSearch, parseBuildSearch } from './search.ts';
import type { BuildListPage, SuggestedTerm } from './views.ts';

/** The filters of the list of builds. An empty string turns a filter off. */
export interface BuildQuery {
  readonly search: string;
  readonly state: string;
  /** The range of start times, in ISO 8601. It includes `from`, and excludes `to`. */
  readonly from: string;
  readonly to: string;
  /** The `next` cursor of the previous page. */
  readonly after: string;
}

type ListDeps = Pick<BuildsDeps, 'db' | 'clock'>;
type Match = Pick<BuildRow, 'id' | 'created_at' | 'instances'>;
/** A place in the list, which is sorted by these two in descending order. */
type Position = readonly [createdAt: number, id: string];

const PAGE_SIZE = 50;
/** One statement considers this many builds at most, so that a rare word does not keep the database from other work. */
const WINDOW_SIZE = 10_000;
const MAX_MATCHES_PER_STATEMENT = 200;
/** After this long, a search returns what it has found, with a cursor from which to go on. */
const SEARCH_BUDGET_MS = 200;
const END_OF_TIME = Number.MAX_SAFE_INTEGER;
/** A fork's run has a scope, but the server itself chose its commit and recorded its outcome. */
const IS_FORKS_RUN: Condition = sql`(caller like 'fork:%' and publisher = 'run:' || id)`;

/**
 * Returns one page of builds, newest first, without their bulkiest facts. A page can be short, or empty, and still have
 * a `next` cursor. Only a page without one says that all older builds were searched.
 */
export async function listBuilds(deps: ListDeps, query: BuildQuery, canSee: InstanceFilter): Promise<BuildListPage> {
  const search = parseBuildSearch(query.search);
  const from = parseIsoTime(query.from, 'from') ?? -END_OF_TIME;
  const to = parseIsoTime(query.to, 'to') ?? END_OF_TIME;
  if (from > to) throw invalidArgument('to', 'the range of dates ends before it begins');
  const conditions = [
    ...(query.state ? [isInState(query.state, deps.clock.now())] : []),
    ...toSearchConditions(search),
  ];
  const matches = await findMatches(deps, { conditions, from, to, after: query.after }, canSee);
  const page = await readPage(deps, matches, canSee);
  const notes = [...search.notes, ...(page.rows.length === 0 && !query.after ? search.unknownTermNotes : [])];
  const suggestions = query.after ? [] : await suggestTerms(deps.db, search, canSee);
  return { ...page, ...(notes.length > 0 && { notes }), ...(suggestions.length > 0 && { suggestions }) };
}

/**
 * Returns one page of the builds of exactly this commit that a caller with `scope` may rely on. It reads the index of
 * commits, so it needs no time limit.
 */
export async function listCommitBuilds(
  deps: ListDeps,
  { commit, after, scope }: { commit: string; after: string; scope: StoredScope },
  canSee: InstanceFilter,
): Promise<ResultPage<BuildView>> {
  const found = await deps.db.query
    .selectFrom('kiln_builds')
    .select(['id', 'created_at'])
    .where('source_commit', '=', commit.replaceAll('\0', ''))
    .where((eb) => eb.or([whereTrustedBy(scope), IS_FORKS_RUN]))
    .$if(after !== '', (query) => query.where(isOlderThan(parsePageCursor(after))))
    .orderBy('created_at', 'desc')
    .orderBy('id', 'desc')
    .limit(PAGE_SIZE + 1)
    .execute();
  const last = found.length > PAGE_SIZE ? found[PAGE_SIZE - 1] : undefined;
  const ids = found.slice(0, PAGE_SIZE).map(({ id }) => id);
  return readPage(deps, { ids, next: last && [last.created_at, last.id] }, canSee);
}

interface Scan {
  readonly conditions: readonly Condition[];
  readonly from: number;
  readonly to: number;
  readonly after: string;
}

/** The builds of one page, in order, and where the next page starts. */
interface PageIds {
  readonly ids: string[];
  readonly next?: Position;
}

async function readPage(
  deps: ListDeps,
  { ids, next }: PageIds,
  canSee: InstanceFilter,
): Promise<ResultPage<BuildView>> {
  const now = deps.clock.now();
  const found =
    ids.length > 0 ? await deps.db.query.selectFrom('kiln_builds').selectAll().where('id', 'in', ids).execute() : [];
  const rows = found
    // A build may have used another instance, or expired, since it was matched.
    .filter((row) => row.listed && isBuildVisible(row, canSee))
    .sort((a, b) => ids.indexOf(a.id) - ids.indexOf(b.id))
    .map((row) => toBuildView(row, now))
    .map(({ facts: { options, metadata, logs, artifacts, ...facts }, ...build }) => ({ ...build, facts }));
  return { rows, next: next?.join(':') };
}

/** Goes back through the builds a window at a time, until the page is full, no builds are left, or the time is up. */
async function findMatches(
  { db, clock }: ListDeps,
  { conditions, from, to, after }: Scan,
  canSee: InstanceFilter,
): Promise<PageIds> {
  const deadline = clock.now() + SEARCH_BUDGET_MS;
  const cursor = after ? parsePageCursor(after) : undefined;
  let position: Position = cursor && cursor[0] < to ? cursor : [to, ''];
  const matches: Match[] = [];
  const getIds = (): string[] => matches.slice(0, PAGE_SIZE).map(({ id }) => id);
  do {
    const windowStart = await findWindowStart(db, position, from);
    const inWindow: Condition[] = [sql`created_at >= ${windowStart ?? from}`, isOlderThan(position)];
    const found = await selectMatches(db, [...inWindow, ...conditions]);
    matches.push(...found.filter((row) => isBuildVisible(row, canSee)));
    const lastOfPage = matches.length > PAGE_SIZE && matches[PAGE_SIZE - 1];
    if (lastOfPage) return { ids: getIds(), next: [lastOfPage.created_at, lastOfPage.id] };
    const lastRead = found[MAX_MATCHES_PER_STATEMENT - 1];
    if (lastRead) position = [lastRead.created_at, lastRead.id];
    else if (windowStart !== undefined) position = [windowStart, ''];
    else return { ids: getIds() };
  } while (clock.now() < deadline);
  return { ids: getIds(), next: position };
}

/** Returns the start time of the build that is `WINDOW_SIZE` builds further back, if there are that many. */
async function findWindowStart(db: BuildsDb, position: Position, from: number): Promise<number | undefined> {
  const older = db.query.selectFrom('kiln_builds').select('created_at').where(isOlderThan(position));
  const sorted = older.where('created_at', '>=', from).orderBy('created_at', 'desc');
  return (await sorted.limit(1).offset(WINDOW_SIZE).executeTakeFirst())?.created_at;
}

async function selectMatches(db: BuildsDb, conditions: readonly Condition[]): Promise<Match[]> {
  // SQLite would prefer the index of a branch or a user, and then read each of their rows to test the other conditions.
  const index = sql.raw(db.dialect.name === 'sqlite' ? 'indexed by kiln_builds_list' : '');
  const { rows } = await sql<Match>`select id, created_at, instances from kiln_builds ${index}
    where listed = 1 and ${sql.join(conditions, sql` and `)}
    order by created_at desc, id desc limit ${MAX_MATCHES_PER_STATEMENT}`.execute(db.query);
  return rows;
}

function isOlderThan([createdAt, id]: Position): Condition {
  return sql`(created_at, id) < (${createdAt}, ${id})`;
}

/** Finds the plain words that are the whole name of a branch or a user of a build that the caller may see. */
async function suggestTerms(db: BuildsDb, { words }: BuildSearch, canSee: InstanceFilter): Promise<SuggestedTerm[]> {
  const columns = { branch: 'branch', user: 'author' } as const;
  const suggestions: SuggestedTerm[] = [];
  for (const value of new Set(words)) {
    for (const name of ['branch', 'user'] as const) {
      const named = db.query.selectFrom('kiln_builds').select(['listed', 'instances']).where(columns[name], '=', value);
      const recent = await named.orderBy('created_at', 'desc').limit(PAGE_SIZE).execute();
      if (recent.some((row) => row.listed && isBuildVisible(row, canSee))) suggestions.push({ name, value });
    }
  }
  return suggestions;
}
