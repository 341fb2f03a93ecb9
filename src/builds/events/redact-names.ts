/* Judges whether `NAME=VALUE` holds a secret, from how the name is worded and what the value looks like. */

/** The source of a pattern that matches, ignoring case, within every name that `rateName` suspects. */
export const SECRET_NAME_HINT = 'secret|token|pass|pwd|cred|auth|cookie|key|pat';

/**
 * How strongly a name suggests a secret. The value of a `strong` name, such as `NPM_TOKEN`, is hidden unless it is plainly
 * harmless. That of a `weak` one, such as `key`, is hidden if it mixes letters and digits or is one long word. A `faint`
 * name, such as `TOKEN_FILE`, describes a secret, and its value is hidden only if it looks generated.
 */
export type Suspicion = 'strong' | 'weak' | 'faint';

/** A value that is longer than this is hidden without a closer look, which bounds the work for each name. */
export const LONG_VALUE = 256;

const wordSet = (words: string): Set<string> => new Set(words.split(/\s+/));

const NAME_WORD = /[A-Z]+(?![a-z])|[A-Z]?[a-z]+/g;
/** These count inside a word too, as in `PGPASSWORD`. */
const SECRET_WORD = /secret(?!ar)|token(?!i[sz])|passw(?!ordless)|passphrase|credential|cookie(?!cutter)/;
/** These count only as a whole word or at the end of one, as in `NUGETAPIKEY`. */
const SECRET_WORD_END =
  /(?:auth|authentication|authori[sz]ation|creds|(?:api|access|auth|private|ssh)(?:key|pat|pass)s?)$/;
/** These words have other meanings, so the word before them decides. */
const AMBIGUOUS_WORD = /^(?:keys?|pats?|pass|pwd)$/;
const SECRET_QUALIFIERS =
  wordSet(`access account admin api app auth client database db deploy encryption gh github gitlab gpg
  hmac keystore licence license mail master mysql private proxy redis root service session shared signing smtp ssh store
  subscription user`);
/**
 * For each word, those that make an ordinary term when they come before it. The lists differ, because a `cache_key` is no
 * secret, and a `cache_token` is one.
 */
const ORDINARY_QUALIFIERS = new Map([
  [
    'key',
    wordSet(`action cache column config dict foreign group hot idempotency index lookup map max min next num object
      partition primary pub public row shard sort start stop total unexpected unique`),
  ],
  [
    'token',
    wordSet('bos cancellation cls continuation eos mask max min next num pad page sep start stop total unexpected unk'),
  ],
  ['pass', wordSet('compiler llvm max min next num render start stop total')],
]);
/** A name such as `token_value` means the same without the word at its end. */
const FILLER_WORDS = wordSet('data header json string value');
/** A name that ends with one of these says something about a secret, and is not the secret. */
const DESCRIPTIVE_WORDS = wordSet(`algorithm bits budget cache class column count dir directory disabled domain
  duration enabled endpoint env error expiration expires expiry field file filename files filter format helper host index
  kind len length lifetime limit manager max method min mode name names offset path pattern pipeline plugin policy port
  prefix provider rate regex region required scheme scope scopes server size sock source status store strategy suffix
  threshold timeout ttl type uri url usage used user username var version`);

const HARMLESS_WORDS = wordSet(`anonymous auto basic bearer default disabled empty enabled eof expired fail failed false
  invalid missing nil no none null nullptr oauth oauth2 off ok on optional passed required skipped true undefined unset
  val valid value yes`);
/** Matches a reference to a value that is elsewhere, as in a shell or a format string, or one that is hidden already. */
const PLACEHOLDER = /^(?:\$[A-Z_]+\d?|\$[a-z_]*(?:token|pass|password|key|secret)|\$\d|%[sdvqr]|%[A-Z_]+%)(?:\\n)?$/;
/** Matches a whole value such as `${TOKEN}`, `$(cat file)`, `{token}` or `<REDACTED>`. */
const BRACKETED_PLACEHOLDER = /^(?:\$\(.*\)|\$?\{+ ?[\w.]* ?\}+|<[\w-]+>|\[\])$/;
const OPENING_BRACKET = /^\$?[[({<]/;
const PATH_OR_LABEL = /^(?:(?:~|\.{1,2}|%workspace%|\$\w+)\/|\/[a-z][\w.-]*\/|@{0,2}(?:[a-z_]+)?\/\/)[\w./:@+-]*$/;
/** Matches the start of a call, a subscript or a member of a well-known object, as in `os.environ[` or `self.token`. */
const EXPRESSION =
  /^(?:[*&]?[A-Za-z_]+(?:(?:\.|->|::)[A-Za-z_]+)*[([]|(?:self|this|args|opts|options|config|cfg|settings|process|request|ctx)(?:\.|->)[A-Za-z_.]+(?:$|[,;)]))/;
const IDENTIFIER = /^[*&]?([A-Za-z_]+(?:(?:\.|->|::)[A-Za-z_]+)*)(?:$|[,;)\]])/;

export function rateName(name: string): Suspicion | undefined {
  const bare = name.replace(/^-D(?=[A-Za-z])/, '');
  const words = (bare.match(NAME_WORD) ?? []).map((word) => word.toLowerCase());
  const isVariable = !/[a-z]/.test(bare);
  const ratings = words.map((word, index): Suspicion | undefined => {
    const previous = words[index - 1] ?? '';
    const isAmbiguous = AMBIGUOUS_WORD.test(word);
    if (!isAmbiguous && !SECRET_WORD.test(word) && !SECRET_WORD_END.test(word)) return undefined;
    // `PWD` alone is the working directory, and `Pwd` is the password of a connection string.
    if (bare === 'PWD') return undefined;
    // A variable such as `REMOTE_CACHE_KEY` or `COSMOS_PRIMARY_KEY` may hold a credential all the same.
    if (ORDINARY_QUALIFIERS.get(word.replace(/(?<=key|token)s$/, ''))?.has(previous))
      return isVariable ? 'faint' : undefined;
    if (DESCRIPTIVE_WORDS.has(words.at(-1)?.replace(/^(?:token|secret|password)/, '') ?? '')) return 'faint';
    if (word === 'tokens' && !SECRET_QUALIFIERS.has(previous)) return 'weak';
    if (isVariable || /secret|passw/.test(word) || SECRET_QUALIFIERS.has(previous)) return 'strong';
    if (!words.slice(index + 1).every((later) => FILLER_WORDS.has(later))) return 'weak';
    return !isAmbiguous || word === 'pwd' || word === 'pass' ? 'strong' : 'weak';
  });
  return (['strong', 'weak', 'faint'] as const).find((rating) => ratings.includes(rating));
}

export interface Assignment {
  readonly name: string;
  readonly suspicion: Suspicion;
  /** The value, without quotes. */
  readonly value: string;
  /**
   * Where the value is, if it may be source code. An `argument` follows an opening bracket or a comma and a space, a
   * `string` is a quoted argument, and a `statement` is anywhere else in free text.
   */
  readonly code?: 'argument' | 'string' | 'statement';
}

export function isSecretValue({ name, suspicion, value, code }: Assignment): boolean {
  const [firstWord = ''] = value.split(/[ \t\r\n]/, 1);
  if ((suspicion === 'strong' ? value : firstWord).length > LONG_VALUE) return true;
  const isExpression = code === 'argument' || code === 'statement';
  if (isExpression && isSourceCode(name, value, code)) return false;
  if (suspicion === 'strong') {
    // Free text may be source code, where a bracket opens a list. A whole value in brackets may be JSON with a password.
    const isBracketed = (isExpression ? OPENING_BRACKET : BRACKETED_PLACEHOLDER).test(value);
    return isBracketed ? looksSecret(value) : !isHarmless(name, value);
  }
  if (PATH_OR_LABEL.test(firstWord) && /[.:]|^\/[a-z]+\//.test(firstWord)) return false;
  // In a list such as `key=a,id=b1234567`, the value ends at the comma.
  const [item = ''] = firstWord.split(/[,;&][\w.-]+=/, 1);
  if (suspicion === 'faint') return looksGenerated(item);
  // One long word may be a password, as in `key=swordfish`. In `f(key="category")` it is far more often a field's name.
  return looksSecret(item) || (code !== 'string' && /^[A-Za-z]{8,}$/.test(item));
}

function isHarmless(name: string, value: string): boolean {
  if (!/[A-Za-z0-9\u0080-\uffff]/.test(value)) return value.length < 6 || /^(.)\1*$/.test(value);
  // A simple value may be followed by punctuation, or by the next item of a list.
  const simple = value.replace(/[,;&][\w.-]+=.*|[,;:.)\]}]{1,4}$/, '');
  if (/^-?\d{1,5}$/.test(simple)) return simple.length < 4 || !/passw|passphrase|pwd|_pass$/i.test(name);
  if (HARMLESS_WORDS.has(simple.toLowerCase()) || PLACEHOLDER.test(simple)) return true;
  return PATH_OR_LABEL.test(simple) && !looksSecret(value);
}

function isSourceCode(name: string, value: string, code: 'argument' | 'statement'): boolean {
  // Source code does not name its arguments like options or environment variables.
  const isCodeName = /^[A-Za-z_][\w.]*$/.test(name) && /[a-z]/.test(name);
  const call = EXPRESSION.exec(value)?.[0];
  if (call && !looksGenerated(call)) {
    // A password may hold a bracket too, so what follows must look like arguments.
    const rest = value.slice(call.length);
    if (isCodeName ? /^[\w.,;:*&$()[\]]*$/.test(rest) && !looksSecret(rest) : /^(?:\);?)?$/.test(rest)) return true;
  }
  const identifier = IDENTIFIER.exec(value)?.[1];
  if (!isCodeName || identifier === undefined || looksGenerated(identifier)) return false;
  // An object's description, such as `Login(user=ann, password=swordfish)`, looks like a call. So a word counts as a
  // variable only if it is worded like one, or if the name is of a kind whose real values are never words.
  const mayBeWords = /pass|pwd|secret/i.test(name);
  const isVariable =
    identifier === name ||
    (mayBeWords ? /^(?:pw|pwd|passwd)$|[_.>](?:pass|pw|secret)[a-z]*$/ : /[_.>:]/).test(identifier);
  // Prose has commas too, so a plain word is an argument only if the list goes on or closes after it.
  if (code === 'argument') return isVariable || (!mayBeWords && identifier.length < 12 && value !== identifier);
  // A call may have each of its arguments on a line of its own.
  if (/[,)]$/.test(value)) return isVariable;
  return value.endsWith(';') && name.endsWith('token') && identifier.length < 12;
}

export function looksSecret(value: string): boolean {
  return mixesLettersAndDigits(value) || looksGenerated(value);
}

function mixesLettersAndDigits(value: string): boolean {
  const runs = value.match(/[A-Za-z0-9!@#$%^*+]{7,}/g) ?? [];
  return runs.some((run) => /\d/.test(run) && /[A-Za-z]/.test(run) && !/^(?:u?int|b?float|x86)\d+$/.test(run));
}

/** Tells whether a value has a long run that changes between digits and cases far more often than words do. */
export function looksGenerated(value: string): boolean {
  if (/[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}/i.test(value)) return true;
  return (value.match(/[A-Za-z0-9+]{16,}/g) ?? []).some((run) => {
    const parts = run.match(/\d+|[A-Z]?[a-z]+|[A-Z]+(?![a-z])/g) ?? [];
    return parts.length * 3.5 >= run.length || parts.some(({ length }) => length >= 24);
  });
}
