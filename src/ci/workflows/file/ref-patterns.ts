/*
 * Matches the names of branches and tags against patterns. Git forbids `*`, `[` and `\` in a name, so a pattern that
 * matches anything on BuildBuddy, where only the first `*` is special, matches the same names here.
 */

/** One piece of a pattern. */
export type PatternToken =
  | { readonly kind: 'literal'; readonly char: string }
  /** Any run of `*`. */
  | { readonly kind: 'anything' }
  /** Two or more `*` as a whole segment, with the slash after them. It matches zero or more segments. */
  | { readonly kind: 'segments' }
  | {
      readonly kind: 'set';
      readonly ranges: readonly (readonly [from: string, to: string])[];
      readonly isNegated: boolean;
      /** `+` means one or more characters of the set, and `?` means at most one. */
      readonly count: '' | '+' | '?';
    };

/** In order: a segment of `**`, other stars, a set with its negation and count, and a character, perhaps escaped. */
const TOKEN = /((?<=^|\/)\*{2,}\/)|(\*+)|\[([!^]?)([^[\]]+)\]([+?]?)|\\?(.)/gsu;

/** The last matching pattern decides, and excludes `name` if it starts with `!`. */
export function matchesRefPatterns(patterns: readonly string[], name: string): boolean {
  return patterns.findLast((pattern) => matchesPattern(pattern.replace(/^!/, ''), name))?.startsWith('!') === false;
}

/** Returns whether a pattern has no syntax but one `*`. Such a pattern costs only its own length to match. */
export function isSimplePattern(pattern: string): boolean {
  return !/[[\\]/.test(pattern) && pattern.indexOf('*') === pattern.lastIndexOf('*');
}

/** Splits a pattern that has no leading `!` into its tokens. */
export function parsePatternTokens(pattern: string): PatternToken[] {
  return [...pattern.matchAll(TOKEN)].map(([, segments, stars, negation, set, count, char = '']): PatternToken => {
    if (segments) return { kind: 'segments' };
    if (stars) return { kind: 'anything' };
    if (!set) return { kind: 'literal', char };
    const ranges = [...set.matchAll(/(.)(?:-(.))?/gsu)].map(([, from = '', to = from]) => [from, to] as const);
    return { kind: 'set', ranges, isNegated: Boolean(negation), count: count as '' | '+' | '?' };
  });
}

/** It never backtracks: each token makes one pass over the name. */
function matchesPattern(pattern: string, name: string): boolean {
  if (isSimplePattern(pattern)) {
    const [prefix = '', suffix] = pattern.split('*');
    if (suffix === undefined) return name === prefix;
    return name.startsWith(prefix) && name.slice(prefix.length).endsWith(suffix);
  }
  const chars = [...name];
  // `ends[n]` is whether the tokens so far can match exactly the first n characters.
  let ends = [true, ...chars.map(() => false)];
  for (const token of parsePatternTokens(pattern)) {
    ends = advance(ends, token, chars);
    if (!ends.includes(true)) return false;
  }
  return ends[chars.length] === true;
}

/** Returns where a match can end after `token`, given where it can start. */
function advance(starts: readonly boolean[], token: PatternToken, chars: readonly string[]): boolean[] {
  const first = starts.indexOf(true);
  switch (token.kind) {
    case 'literal':
      return starts.map((_, at) => starts[at - 1] === true && chars[at - 1] === token.char);
    case 'anything':
      return starts.map((_, at) => at >= first);
    case 'segments':
      return starts.map((isStart, at) => isStart || (at > first && chars[at - 1] === '/'));
    case 'set': {
      const ends = [token.count === '?' && starts[0] === true];
      for (const [at, char] of chars.entries()) {
        const isReached = starts[at] === true || (token.count === '+' && ends[at] === true);
        const isTaken = isReached && token.ranges.some(([from, to]) => from <= char && char <= to) !== token.isNegated;
        ends.push(isTaken || (token.count === '?' && starts[at + 1] === true));
      }
      return ends;
    }
  }
}
