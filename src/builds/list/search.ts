import { invalidArgument, quote } from '../../lib/errors.ts';

const TERM_EXAMPLES = {
  branch: 'main',
  user: 'ana',
  commit: '3f9c2a1',
  repo: 'owner/name',
  role: 'ci',
  host: 'laptop',
  command: 'test',
  kind: 'run',
  scope: 'user/ana',
};
export type TermName = keyof typeof TERM_EXAMPLES;

/** These terms take only the values that are listed. */
const TERM_CHOICES: Partial<Record<TermName, string[]>> = {
  role: ['ci', 'developer', 'scoped-ci'],
  kind: ['build', 'run'],
};
/** Matches `NAME:"a value"`, `"a phrase"` or a word. A quote that is not closed extends to the end. */
const TOKEN = /(?:([a-z]+):)?(?:"((?:[^"\\]|\\.?)*)"?|(\S+))/gi;
const MAX_WORDS = 8;
const MAX_TERMS = 32;

/** A parsed search of the list of builds. */
export interface BuildSearch {
  /** Each of these must occur somewhere in a build's text. */
  readonly words: readonly string[];
  /** For each name, a build must have one of the values. An empty value matches the builds that have none. */
  readonly terms: ReadonlyMap<TermName, readonly string[]>;
  /** Sentences about the parts of the search that were left out. */
  readonly notes: readonly string[];
  /** Sentences about words that look like terms. They matter only if nothing is found. */
  readonly unknownTermNotes: readonly string[];
}

/**
 * Parses a search. A word such as `lib:parser` or `key:ci` is not an error, because target patterns and callers have
 * that form. Throws INVALID_ARGUMENT for a term that has no value, or one that it cannot take.
 */
export function parseBuildSearch(search: string): BuildSearch {
  const words: string[] = [];
  const terms = new Map<TermName, string[]>();
  const unknownTermNotes: string[] = [];
  for (const [token, prefix, quoted, bare = ''] of search.matchAll(TOKEN)) {
    const value = quoted?.replace(/\\(["\\])/g, '$1') ?? bare;
    // With nothing after its colon, a term is matched as a word.
    const name = (prefix ?? /^([a-z]+):$/i.exec(bare)?.[1])?.toLowerCase();
    if (name && isTermName(name)) {
      terms.set(name, [...(terms.get(name) ?? []), parseTermValue(name, prefix ? value : undefined)]);
      continue;
    }
    const word = prefix ? `${prefix}:${value}` : value;
    if (word !== '') words.push(word);
    if (name && !bare.startsWith('//')) unknownTermNotes.push(describeUnknownTerm(name, token));
  }
  if ([...terms.values()].flat().length > MAX_TERMS)
    throw invalidArgument('search', `a search takes at most ${MAX_TERMS} terms; this limit is fixed`);
  const notes = words.length > MAX_WORDS ? [`Only the first ${MAX_WORDS} plain words were searched for.`] : [];
  return {
    words: words.slice(0, MAX_WORDS),
    terms,
    notes,
    unknownTermNotes: [...new Set(unknownTermNotes)].slice(0, MAX_WORDS),
  };
}

function isTermName(name: string): name is TermName {
  return Object.hasOwn(TERM_EXAMPLES, name);
}

function parseTermValue(name: TermName, value: string | undefined): string {
  if (value === undefined)
    throw invalidArgument(
      'search',
      `${name}: needs a value right after the colon, as in ${name}:${TERM_EXAMPLES[name]}`,
    );
  const choices = TERM_CHOICES[name];
  if (!choices) return value;
  if (choices.includes(value.toLowerCase())) return value.toLowerCase();
  throw invalidArgument('search', `${name}: takes ${choices.join(' or ')}, not ${quote(value)}`);
}

function describeUnknownTerm(name: string, token: string): string {
  const known = Object.keys(TERM_EXAMPLES).map((term) => `${term}:`);
  return `There is no term ${quote(`${name}:`)}, so ${quote(token)} was searched for as text. The terms are ${known.join(' ')}`;
}
