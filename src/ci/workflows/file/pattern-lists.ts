import { quote } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { formatSize, KiB } from '../../../lib/units.ts';
import { listType } from '../../../lib/yaml/collections.ts';
import { type SchemaType, scalarType } from '../../../lib/yaml/scalars.ts';
import type { YamlSource } from '../../../lib/yaml/source.ts';
import { checkBranchName } from '../../git/git-names.ts';
import { isSimplePattern, type PatternToken, parsePatternTokens } from './ref-patterns.ts';

/*
 * Reads a workflow file's lists of branch and tag patterns. A mistake whose meaning is certain is repaired, and any
 * other is explained. Both are only warnings, since the file's other patterns and actions still work.
 */

type RefKind = 'branch' | 'tag';

const REF_PREFIXES = { branch: 'refs/heads/', tag: 'refs/tags/' };
/** The serving thread matches patterns, and anyone can write a file. This bounds the patterns that are not simple. */
const MAX_COMPLEX_LENGTH = 64 * KiB;
/** For each file, the total length of the patterns so far that are not simple. */
const complexLengths = new WeakMap<YamlSource, number>();

const IN_QUOTES = /^["'`\u2018-\u201f«»](.*)["'`\u2018-\u201f«»]$/s;
/** Invisible characters, and the typographic or full-width forms of spaces, dashes, quotes and ASCII. */
const LOOKALIKE = /(?! )[\p{Cc}\p{Cf}\p{Z}\u2010-\u201f\u2212\u2217\uff01-\uff5e]/u;
const ONE_PER_ITEM = 'make each name an item of the list';

/**
 * Syntax from other tools, with the advice that follows "the pattern P". Git allows some of these characters in a name.
 * A backslash before one says that it is meant, and so avoids the warning.
 */
const FOREIGN_SYNTAX: readonly (readonly [RegExp, string])[] = [
  [/\$[{(a-z]/i, 'is matched as written, since variables and expressions are not expanded; write the name itself'],
  [
    /^\^|\$$|^\/.+\/$|\\[dws]|\(\?|\[:|\]\{\d|(?<![\d\]*])\.[*+]/,
    'looks like a regular expression, but is a glob, in which a dot is only a dot; write * for any text and [0-9]+ ' +
      'for a number, with no anchors',
  ],
  [/[,|;]|\{.*\}/, `is one pattern, and cannot hold alternatives; ${ONE_PER_ITEM}`],
  [/ /, `never matches, since a name cannot hold a space; ${ONE_PER_ITEM}`],
  [
    /(?<!\])\?/,
    'never matches, since ? is special only after a set; write [0-9a-z] for one character, or [s]? for an optional s',
  ],
  [/^\[[a-z][a-z]+\]$/i, 'matches only a name of one letter, since brackets make a set; remove them'],
  [/^!/, 'has a second !, which is matched as a character; write one or none'],
  [/^(remotes\/)?origin\//, 'matches only a name that starts with those words; leave out the remote'],
  [/\/$/, 'never matches, since a name cannot end in a slash; add * after it'],
];

/** Returns the type of a list of patterns for branches or for tags. */
export function refPatternsType(kind: RefKind): SchemaType<string[]> {
  return {
    name: 'a list of patterns',
    read(list, source) {
      let hasInclusion = false;
      const patternType = scalarType('a pattern', (text, { node }) => {
        const warn = (advice: string): void => source.report(node, `the pattern ${quote(text)} ${advice}`, 'warning');
        // A pattern with a tag is an error already, and its text is only what follows the tag.
        if (node.tag?.startsWith('!')) return text;
        const { pattern, repairs } = repairPattern(text, kind);
        if (!isWithinLimit(pattern, source)) {
          warn(`is ignored: patterns with a set or several * exceed ${formatSize(MAX_COMPLEX_LENGTH)} in this file`);
          return '';
        }
        if (repairs.length > 0) warn(`is read as ${quote(pattern)}; ${repairs.join(', and ')}`);
        const isExclusion = pattern.startsWith('!');
        const problem = findProblem(isExclusion ? pattern.slice(1) : pattern, kind);
        if (problem) warn(problem);
        else if (isExclusion && !hasInclusion)
          warn('has no effect, since it only excludes what an earlier pattern matches; put "*" before it');
        hasInclusion ||= !isExclusion;
        return pattern;
      });
      return listType(patternType).read(list, source);
    },
  };
}

/** Removes what surrounds a pattern but cannot be part of it. `repairs` tells the author how to do the same. */
function repairPattern(text: string, kind: RefKind): { pattern: string; repairs: string[] } {
  const repairs = new Set<string>();
  const unwrap = (wrapped: string): string => {
    const trimmed = wrapped.trim();
    const inside = IN_QUOTES.exec(trimmed)?.[1];
    if (trimmed !== wrapped) repairs.add('remove the white space around it');
    if (inside !== undefined) repairs.add('put it in one pair of straight quotes');
    return inside?.trim() ?? trimmed;
  };
  const whole = unwrap(text);
  const sign = whole.startsWith('!') ? '!' : '';
  const body = sign ? unwrap(whole.slice(1)) : whole;
  const prefix = body.startsWith(REF_PREFIXES[kind]) ? REF_PREFIXES[kind] : '';
  if (prefix) repairs.add(`leave out ${prefix}`);
  return { pattern: sign + body.slice(prefix.length), repairs: [...repairs] };
}

function isWithinLimit(pattern: string, source: YamlSource): boolean {
  if (isSimplePattern(pattern)) return true;
  const length = (complexLengths.get(source) ?? 0) + pattern.length;
  if (length > MAX_COMPLEX_LENGTH) return false;
  complexLengths.set(source, length);
  return true;
}

/** Returns why a pattern, without its `!`, cannot do what it seems to say. */
function findProblem(pattern: string, kind: RefKind): string | undefined {
  if (pattern === '') return 'is empty, so it never matches; write "*" for every name';
  if (pattern.length > KiB) return `is longer than any ${kind}'s name`;
  const lookalike = LOOKALIKE.exec(pattern)?.[0].codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0');
  if (lookalike) return `holds the character U+${lookalike}, which is invisible or looks like another; type it again`;
  if (pattern.startsWith('refs/'))
    return `is compared with a ${kind}'s name, which has no refs/ in front; list branches under branches, and tags under push.tags`;
  const unescaped = pattern.replace(/\\[^dws]/g, '_');
  const foreign = FOREIGN_SYNTAX.find(([syntax]) => syntax.test(unescaped));
  if (foreign) return foreign[1];
  const tokens = parsePatternTokens(pattern);
  if (tokens.some((token) => token.kind === 'set' && token.ranges.some(([from, to]) => from > to)))
    return 'has a range that runs backwards; put its lower end first';
  const example = tokens.map(pickExample).join('');
  if (example.includes('[')) return 'never matches, since a [ starts no set such as [0-9]; close it or remove it';
  if (tryOrError(() => checkBranchName(example, kind)) instanceof Error)
    return `never matches, since git allows no such name for a ${kind}; see \`git help check-ref-format\``;
  return undefined;
}

/** Returns a token's part of a name. It is invalid only if the token's own text is. */
function pickExample(token: PatternToken): string {
  if (token.kind === 'literal') return token.char;
  return token.kind === 'segments' ? '' : 'x';
}
