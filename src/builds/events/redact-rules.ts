/*
 * Finds likely secrets in text that has no escape sequences. The rules are heuristics: they recognize a secret by the name
 * that it is assigned to or by its format, and miss any other.
 */

import { KEPT_VARIABLE_NAMES } from './kept-variables.ts';
import { isSecretValue, LONG_VALUE, looksGenerated, looksSecret, rateName, SECRET_NAME_HINT } from './redact-names.ts';

/** No rule looks further back than this from the start of a secret, or past the start of its line. */
export const MAX_LOOKBEHIND = 256;

/** Returns how many characters at the start of a candidate are secret, or 0. */
type Measure = (candidate: string) => number;

/**
 * A rule reads one candidate after each match of its `trigger`, and decides on that alone. So a decision is final as soon as
 * the candidate ends before the text does, which lets a log be redacted piece by piece.
 *
 * To take linear time, a rule either bounds its candidates or hides all of one that is longer than `LONG_VALUE`.
 */
interface Rule {
  /** Matches the text that leads up to a secret. */
  readonly trigger: RegExp;
  /** A sticky pattern that cannot fail. If it could match more of a longer text, it must match to the end of this one. */
  readonly candidate: RegExp;
  /** Returns undefined if the trigger turns out not to lead to a secret. */
  readonly prepare: (trigger: RegExpExecArray) => Measure | undefined;
  /** Matches a candidate that is probably the start of a secret, for when the rest never arrives. */
  readonly likelyStart?: RegExp;
}

/** Each format's prefixes, and the pattern of what follows them. */
const TOKEN_FORMATS: [prefixes: string, rest: string][] = [
  ['kiln_', '(?:run_|login_|access_|ticket_)?[0-9a-f-]{4,64}_[0-9a-f]{16,}'],
  // GitHub's app tokens may be `ghs_APPID_JWT`. The lookahead tells a token from a name such as `ghs_token_is_hidden`.
  ['ghs_ ghu_', '(?=[\\w.-]*?(?:[A-Za-z0-9]{16}|eyJ)|\\d+_)[\\w.-]{19,}[\\w-]'],
  ['ghp_ gho_ ghr_ github_pat_', '(?=\\w*?(?:[A-Za-z0-9]{16}|[A-Z0-9]{2}))\\w{20,}'],
  // GitLab, Slack, Google, PyPI, Docker Hub, Anthropic, OpenAI and Vault.
  [
    'glpat- glrt- gldt- glptt- glcbt- xoxb- xoxp- xoxa- xoxs- xapp- ya29. AIza pypi-AgE dckr_pat_ sk-ant- sk-proj- hvs.',
    '(?=[\\w.-]*?[A-Z0-9])[\\w.-]{19,}[\\w-]',
  ],
  // npm, Hugging Face and Buildkite.
  ['npm_ hf_ bkua_', '[A-Za-z0-9]{34,}'],
  // Stripe.
  ['sk_live_ sk_test_ rk_live_', '[A-Za-z0-9]{20,}'],
  // AWS.
  ['AKIA ASIA', '[A-Z0-9]{16}(?![A-Za-z0-9])'],
];
const toAlternatives = (prefixes: string): string => prefixes.replaceAll('.', '\\.').replaceAll(' ', '|');
const TOKEN_PREFIXES = TOKEN_FORMATS.map(([prefixes]) => prefixes).join(' ');
const TOKEN = new RegExp(
  `^(?:${TOKEN_FORMATS.map(([prefixes, rest]) => `(?:${toAlternatives(prefixes)})${rest}`).join('|')})`,
);
/** Every JSON Web Token starts with this, which is `{"` in base64. */
const JWT_PREFIX = 'eyJ';
/** The texts that more text could turn into a prefix, such as `gh`. */
const PARTIAL_PREFIXES = new Set(
  [...TOKEN_PREFIXES.split(' '), JWT_PREFIX].flatMap((prefix) => [...prefix].map((_, end) => prefix.slice(0, end))),
);
const MAX_PREFIX_LENGTH = Math.max(...[...PARTIAL_PREFIXES].map(({ length }) => length));

const WORD_AFTER_BEARER =
  /^(?:auth(?:entic|oriz|oris)ation|credentials?|challenge|required|expected|[a-z]+_token)\.?$/i;
/** Matches a value in free text, where it is quoted or ends at whitespace. */
const ASSIGNED_VALUE =
  /'[^'\n]{0,8192}'?|"(?:[^"\\\n]|\\.?){0,8192}"?|\\"[^"\n]{0,8192}"?|(?:(?:Bearer|Basic|Token) )?[^ \t\r\n'"]*/y;
/** Matches enough of the rest of an argument to judge it. */
const REST_OF_ARGUMENT = new RegExp(`.{0,${LONG_VALUE + 1}}`, 'sy');
/** Matches backwards from the end of a name. It captures the name, and the punctuation before it. */
const NAME_BEFORE = /(?<=([([?&]|, )?([\w.-]{1,128}))/y;
const NAME_END = `(?:${SECRET_NAME_HINT})[\\w.-]{0,64}`;
const HEADER_OPTION = /--(\w{0,40}_header|client_env)[= ]['"]?([\w.-]{1,128})=/g;

const measureMatch = (pattern: RegExp, candidate: string): number => pattern.exec(candidate)?.[0].length ?? 0;
const measureToken = (pattern: RegExp, candidate: string): number =>
  candidate.length > LONG_VALUE ? candidate.length - Number(candidate.endsWith('.')) : measureMatch(pattern, candidate);
const measureUserInfo: Measure = (candidate) => Math.max(0, candidate.indexOf('@'));
const unquote = (value: string): string => value.replace(/^(\\?["'])(.*?)\1?$/s, '$2');

const FORMAT_RULES: Rule[] = [
  {
    trigger: /:\/\//g,
    candidate: /[^ \t\r\n/'"]{0,2048}/y,
    // A password may hold an `@` of its own.
    prepare: () => (candidate) => Math.max(0, candidate.lastIndexOf('@')),
    likelyStart: /^[^:[]*:\d*[^\d]/,
  },
  {
    // This is an API key before a server's name, as in `--remote_cache=KEY@host`.
    trigger: /--(?:bes_backend|remote_cache|remote_executor)=/g,
    candidate: /[^ \t\r\n/@'"]{0,256}@?/y,
    prepare: () => measureUserInfo,
  },
  {
    trigger: /(?:Bearer|BEARER|\bbearer) {1,4}/g,
    candidate: /[\w.~+/=-]*/y,
    prepare: () => (candidate) => (candidate.length < 8 || WORD_AFTER_BEARER.test(candidate) ? 0 : candidate.length),
    likelyStart: /\d/,
  },
  {
    trigger: /authorization["']?[=:] ?["']?(?:basic|token) /gi,
    candidate: /[\w.~+/=-]*/y,
    prepare: () => (candidate) => (candidate.length < 8 ? 0 : candidate.length),
    likelyStart: /./,
  },
  {
    trigger: new RegExp(`\\b(?=${toAlternatives(TOKEN_PREFIXES)})`, 'g'),
    candidate: /[\w.-]*/y,
    prepare: () => (candidate) => measureToken(TOKEN, candidate),
    likelyStart: /^.{4,}[A-Z0-9]|[a-z]{12}/,
  },
  {
    // A GitHub token that is joined to a word, as in `%20ghp_…`, must have exactly the form of a real one.
    trigger: /\Bgh[pousr]_/g,
    candidate: /[\w.-]*/y,
    prepare: () => (candidate) => measureToken(/^(?:[A-Za-z0-9]{36,}|\d+_eyJ[\w.-]*[\w-])/, candidate),
  },
  {
    // The lookbehind allows the minus sign of a diff, and no start inside another candidate.
    trigger: new RegExp(`(?=${JWT_PREFIX})(?<![\\w.]|[\\w.-]-)`, 'g'),
    candidate: /[\w.-]{0,8192}/y,
    prepare: () => (candidate) => measureMatch(/^[\w-]{10,}\.eyJ[\w-]{4,}\.[\w-]{8,}/, candidate),
    likelyStart: /\.eyJ/,
  },
  {
    trigger: /-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----/g,
    candidate: /[A-Za-z0-9+/=\\ \r\n]{0,8192}/y,
    prepare: () => (candidate) =>
      /^[\\rn \r\n]{0,32}[A-Za-z0-9+/]{40}/.test(candidate) ? candidate.trimEnd().length : 0,
  },
  {
    // `name: value` and `name = value` are common in prose and in source code, so the value must look like a secret.
    trigger: new RegExp(`(${NAME_END})(?:["']?: |["']:| = )`, 'gi'),
    candidate: /["'][^ \t\r\n'"]{0,256}["']?|[\w.~+/=-]{0,256}/y,
    prepare(trigger) {
      if (rateName(readName(trigger).name) !== 'strong') return undefined;
      return (candidate) => {
        const value = unquote(candidate);
        const isSecret = value === candidate ? /\d/.test(value) && looksGenerated(value) : looksSecret(value);
        return isSecret ? candidate.length : 0;
      };
    },
  },
];

/** In free text, a value is quoted or ends at whitespace. */
const TEXT_RULES: Rule[] = [
  ...FORMAT_RULES,
  {
    trigger: HEADER_OPTION,
    candidate: ASSIGNED_VALUE,
    prepare: (trigger) => (isSecretOption(trigger) ? (candidate) => candidate.length : undefined),
  },
  {
    trigger: new RegExp(`(${NAME_END})=`, 'gi'),
    candidate: ASSIGNED_VALUE,
    prepare(trigger) {
      const { name, punctuation } = readName(trigger);
      const suspicion = rateName(name);
      if (!suspicion) return undefined;
      const isInQuery = punctuation === '?' || punctuation === '&';
      const code = punctuation === undefined || isInQuery ? 'statement' : 'argument';
      return (candidate) => {
        const isQuoted = /^\\?["']/.test(candidate);
        if (!isQuoted && candidate.length > LONG_VALUE) return candidate.length;
        // These are the operators `==`, `=>` and `=~`, and a quote that closes a string, as in `"token=" + token`.
        if (/^(?:[=>]|~$|\\?["'](?:[ ,;)]|$))/.test(candidate)) return 0;
        if (isQuoted) {
          const place = code === 'argument' ? 'string' : undefined;
          return isSecretValue({ name, suspicion, value: unquote(candidate), code: place }) ? candidate.length : 0;
        }
        const value = isInQuery ? candidate.replace(/&[\w.-]+=.*/, '') : candidate;
        if (!isSecretValue({ name, suspicion, value, code })) return 0;
        return code === 'argument' ? value.replace(/[,)\]]{1,2}$/, '').length : value.length;
      };
    },
  },
];

/** In an argument, a value extends to the end. */
const ARGUMENT_RULES: Rule[] = [
  ...FORMAT_RULES,
  {
    trigger: HEADER_OPTION,
    candidate: REST_OF_ARGUMENT,
    prepare: (trigger) => (isSecretOption(trigger) ? () => Number.POSITIVE_INFINITY : undefined),
  },
  {
    trigger: new RegExp(`(${NAME_END})=`, 'gi'),
    candidate: REST_OF_ARGUMENT,
    prepare(trigger) {
      const { name, punctuation = '' } = readName(trigger);
      const suspicion = rateName(name);
      const code = /[([,]/.test(punctuation) ? 'argument' : undefined;
      if (!suspicion) return undefined;
      return (rest) => (isSecretValue({ name, suspicion, value: unquote(rest), code }) ? Number.POSITIVE_INFINITY : 0);
    },
  },
];

/** Every text in which a rule finds a secret matches this, which is much quicker to test than the rules. */
export const MAY_HOLD_SECRET = new RegExp(
  `@|bearer |_header|client_env|private key|${JWT_PREFIX}|${toAlternatives(TOKEN_PREFIXES)}|${NAME_END}["' ]?[=:]`,
  'i',
);

/** Every header is secret, and so is every client variable but the kept ones. */
function isSecretOption([, option, name = '']: RegExpExecArray): boolean {
  return option !== 'client_env' || !KEPT_VARIABLE_NAMES.has(name);
}

/** Returns the whole name of which a trigger has captured the end. */
function readName({ 1: end = '', index, input }: RegExpExecArray): { name: string; punctuation: string | undefined } {
  NAME_BEFORE.lastIndex = index + end.length;
  const [, punctuation, name = ''] = NAME_BEFORE.exec(input) ?? [];
  return { name, punctuation };
}

export interface SecretSpan {
  readonly start: number;
  end: number;
}

export interface SecretSearch {
  /**
   * What the text is. An `argument` and a `text` are whole. More of an `unfinished` text will follow, and the rest of a
   * `cut` one is lost.
   */
  readonly kind: 'argument' | 'text' | 'unfinished' | 'cut';
  /** The text before this index has been searched already, and is there only for the rules to look back at. */
  readonly from?: number;
}

/**
 * Returns the secrets in order, with those that overlap joined. For an unfinished text, they are those before `decided`,
 * the index up to which no further text can change the answer.
 */
export function findSecrets(text: string, { kind, from = 0 }: SecretSearch): { spans: SecretSpan[]; decided: number } {
  const found: SecretSpan[] = [];
  let decided = kind === 'unfinished' ? findPartialPrefix(text, from) : text.length;
  for (const { trigger, candidate, prepare, likelyStart } of kind === 'argument' ? ARGUMENT_RULES : TEXT_RULES) {
    let searched = from;
    trigger.lastIndex = 0;
    for (let match = trigger.exec(text); match; match = trigger.exec(text)) {
      const start = trigger.lastIndex;
      if (match[0] === '') trigger.lastIndex++;
      const measure = start >= searched && prepare(match);
      if (!measure) continue;
      candidate.lastIndex = start;
      const value = candidate.exec(text)?.[0] ?? '';
      const reachesEnd = start + value.length === text.length;
      if (reachesEnd && kind === 'unfinished') {
        decided = Math.min(decided, start);
        break;
      }
      const length = reachesEnd && kind === 'cut' && likelyStart?.test(value) ? value.length : measure(value);
      searched = Math.min(text.length, start + length);
      if (searched > start) found.push({ start, end: searched });
    }
  }
  const spans = joinOverlaps(found).filter(({ start }) => start < decided);
  // A secret that overlaps the undecided text may yet grow, so it is undecided too.
  if ((spans.at(-1)?.end ?? 0) > decided) decided = (spans.pop() as SecretSpan).start;
  return { spans, decided };
}

/** Returns where a word starts that ends the text and may become a token's prefix, or else the text's length. */
function findPartialPrefix(text: string, from: number): number {
  for (let start = Math.max(from, text.length - MAX_PREFIX_LENGTH); start < text.length; start++) {
    if (PARTIAL_PREFIXES.has(text.slice(start)) && !/\w/.test(text[start - 1] ?? '')) return start;
  }
  return text.length;
}

function joinOverlaps(spans: SecretSpan[]): SecretSpan[] {
  const joined: SecretSpan[] = [];
  for (const span of spans.sort((a, b) => a.start - b.start)) {
    const last = joined.at(-1);
    if (last && span.start < last.end) last.end = Math.max(last.end, span.end);
    else joined.push(span);
  }
  return joined;
}
