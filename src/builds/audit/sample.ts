import { computeActionKey } from '../history/keys.ts';
import type { ActionSummary } from '../requests/action-summaries.ts';
import type { BuildsDb } from '../tables.ts';

export interface SamplePage {
  readonly actions: ActionSummary[];
  /** The cursor for the next page. The last page has none. */
  readonly next: string | undefined;
}

/** The characters of base64url, in the order in which the database sorts them. */
const KEY_ALPHABET = '-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz';
const BOUND_LENGTH = 5;
const PAGE_SIZE = 200;

/**
 * Lists the sampled actions of the kept builds that have no row in `kiln_audits`. `after` is empty for the first page.
 * The audit checks shared results, so scoped builds are left out.
 *
 * An action's key is a hash of its instance and digest, so the sample is the keys below a bound. Every replica therefore
 * has the same sample, a larger percentage includes a smaller one, and the index leads straight to the sampled rows.
 */
export async function readSamplePage({ query }: BuildsDb, percent: number, after: string): Promise<SamplePage> {
  const rows = await query
    .selectFrom('kiln_build_actions as a')
    .leftJoin('kiln_audits as audit', 'audit.action', 'a.action')
    .select(['a.action', 'a.data', 'audit.outcome'])
    .where('a.action', '>', after)
    .where('a.action', '<', computeKeyBound(percent))
    .where('a.cache_scope', 'is', null)
    .orderBy('a.action')
    .limit(PAGE_SIZE)
    .execute();
  const summaries = rows.filter(({ outcome }) => outcome === null).map(({ data }): ActionSummary => JSON.parse(data));
  // An action without a digest is known only from an execution log, and the server cannot run it.
  const cached = summaries.filter(({ action, outcome }) => action !== '' && (outcome === 'ran' || outcome === 'hit'));
  return {
    actions: [...new Map(cached.map((summary) => [computeActionKey(summary), summary])).values()],
    next: rows.length === PAGE_SIZE ? rows.at(-1)?.action : undefined,
  };
}

/** Returns the text that this percentage of all keys sorts before. */
function computeKeyBound(percent: number): string {
  // A tilde sorts after every character of a key.
  if (percent >= 100) return '~';
  let bound = '';
  for (let fraction = percent / 100; bound.length < BOUND_LENGTH; fraction %= 1) {
    fraction *= KEY_ALPHABET.length;
    bound += KEY_ALPHABET[Math.floor(fraction)];
  }
  return bound;
}
