import { formatSearchTerm, withParams } from '../urls.ts';

/** Matches one word or term of a search, with any quoted part. */
const TOKEN = /(?:[a-z]+:)?(?:"(?:[^"\\]|\\.?)*"?|\S+)/gi;

/**
 * Returns the address of the list with the term `name:value` in its search. The term replaces others of its name, and a
 * plain word that equals its value. `params` are the list's present filters, which stay.
 */
export function refineListUrl(params: URLSearchParams, name: string, value: string): string {
  const tokens = params.get('search')?.match(TOKEN) ?? [];
  const kept = tokens.filter(
    (token) => token !== value && token !== `"${value}"` && !token.toLowerCase().startsWith(`${name}:`),
  );
  // The term goes first, because a quote that is not closed would swallow it.
  return withParams('/', { ...Object.fromEntries(params), search: [formatSearchTerm(name, value), ...kept].join(' ') });
}
