import { type RawBuilder, sql } from 'kysely';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { BUILD_IDLE_TIMEOUT, toContainsPattern } from '../build-queries.ts';
import type { BuildState } from '../views.ts';
import { normalizeRepo } from './repo-name.ts';
import type { BuildSearch, TermName } from './search.ts';

/*
 * The SQL conditions of the list's filters. Each may read only the columns of the index `kiln_builds_list`, or SQLite
 * would read the whole row of every build that it considers. `queued_since` is the exception: it is read only for the
 * few builds that are in progress. So is `cache_scope`, which is read only if `search` mentions a scope.
 */

export type Condition = RawBuilder<boolean>;

const STATES: readonly BuildState[] = [
  'queued',
  'running',
  'succeeded',
  'failed',
  'cancelled',
  'disconnected',
  'ended',
];
const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)(Z|[+ -]\d\d:\d\d)?)?$/;
const USER_AT_HOST = sql`author || '@' || client_host`;
const HAS_SCOPE = sql`(search like '%scope:%' and cache_scope is not null)`;

const TERM_CONDITIONS: Record<TermName, (value: string) => Condition> = {
  branch: (value) => sql`branch = ${value}`,
  user: (value) => (value.includes('@') ? sql`${value} in (author, ${USER_AT_HOST})` : sql`author = ${value}`),
  commit: (value) => (value ? anyOf([value, value.toLowerCase()].map(hasCommitPrefix)) : sql`source_commit = ''`),
  repo: (value) => sql`source_repo = ${normalizeRepo(value)}`,
  // A build with a cache scope does not count as the team's CI, whatever it says.
  role: (value) =>
    value === 'developer' ? sql`is_ci = 0` : sql`(is_ci = 1 and ${sql.raw(value === 'ci' ? 'not' : '')} ${HAS_SCOPE})`,
  scope: (value) =>
    value ? sql`(${containsWord(`scope:${value}`)} and cache_scope = ${value})` : sql`not ${HAS_SCOPE}`,
  host: (value) => sql`client_host = ${value}`,
  command: (value) => sql`command_name = ${value}`,
  // A CI run publishes its own events, under the name that `getRunPublisher` gives it.
  kind: (value) => sql`coalesce(publisher, '') ${sql.raw(value === 'run' ? '=' : '<>')} 'run:' || id`,
};

export function toSearchConditions({ words, terms }: Pick<BuildSearch, 'words' | 'terms'>): Condition[] {
  return [...[...terms].map(([name, values]) => anyOf(values.map(TERM_CONDITIONS[name]))), ...words.map(containsWord)];
}

/** Builds the condition for a state. It must agree with `getBuildState`. */
export function isInState(state: string, now: number): Condition {
  if (!STATES.some((known) => known === state))
    throw invalidArgument('state', `${quote(state)} is not one of ${STATES.join(', ')}`);
  const cutoff = now - BUILD_IDLE_TIMEOUT;
  switch (state) {
    case 'queued':
      return sql`(outcome is null and heard_at > ${cutoff} and queued_since > 0)`;
    case 'running':
      return sql`(outcome is null and case when publisher is null then active_at else heard_at end > ${cutoff}
        and queued_since = 0)`;
    case 'disconnected':
      return sql`(outcome is null and publisher is not null and heard_at <= ${cutoff})`;
    case 'ended':
      return sql`(outcome = 'ended' or (outcome is null and publisher is null and active_at <= ${cutoff}))`;
    default:
      return sql`outcome = ${state}`;
  }
}

/** Parses an ISO 8601 date or time, which is in UTC unless it has an offset. Returns undefined for an empty text. */
export function parseIsoTime(text: string, field: string): number | undefined {
  if (text === '') return undefined;
  const [, day = '', time = '00:00', zone = 'Z'] = ISO_TIME.exec(text) ?? [];
  // A plus sign that was not escaped in a URL arrives as a space.
  const at = Date.parse(`${day}T${time}${zone.replace(' ', '+')}`);
  // `Date.parse` takes February 30 for a day in March.
  if (day === '' || Number.isNaN(at) || !new Date(day).toISOString().startsWith(day))
    throw invalidArgument(field, `${quote(text)} is not a date or a time like 2027-01-31 or 2027-01-31T09:00:00Z`);
  return at;
}

/** The `search` column is in lower case already. It has the user and the host apart, and a row shows them joined. */
function containsWord(word: string): Condition {
  const pattern = toContainsPattern(word);
  const inText: Condition = sql`search like ${pattern} escape '!'`;
  if (!word.includes('@')) return inText;
  return anyOf([inText, sql`(client_host <> '' and lower(${USER_AT_HOST}) like ${pattern} escape '!')`]);
}

/** Both databases order text by its bytes, so a prefix is a range. */
function hasCommitPrefix(prefix: string): Condition {
  return sql`(source_commit >= ${prefix} and source_commit < ${`${prefix}\u{10ffff}`})`;
}

function anyOf(conditions: readonly Condition[]): Condition {
  return sql`(${sql.join(conditions, sql` or `)})`;
}
