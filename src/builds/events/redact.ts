/*
 * Removes likely secrets from command lines, variables and logs. The rules are heuristics: they recognize a secret by
 * the name that it is assigned to or by its format, and miss any other.
 */

export const REDACTED = '<REDACTED>';

/**
 * Matches the name of a variable or an option that suggests a secret, such as `NPM_TOKEN` or `authorization`, but not
 * `author`. The short words "key", "pass" and "pat" (personal access token) count only on their own or after "api" or
 * "access". So `GITHUB_PAT` and `apikey` match, but `PATH` and `keyboard` do not.
 */
const SECRET_NAME =
  /secret|token|passw|_pwd$|passphrase|credential|auth(?!or(?!i))|cookie|private.?key|(^|[^a-z]|api|access)(key|pat|pass)s?([^a-z]|$)/i;

/**
 * Bazel sends the client's whole environment. Only the values of these variables, which identify the build's source,
 * are kept. They are grouped by the field of `BuildFacts` that they give, in order of preference.
 */
export const KEPT_VARIABLES = {
  user: ['GITHUB_ACTOR', 'USER'],
  branch: [
    'GITHUB_HEAD_REF',
    'GITHUB_REF_NAME',
    'BUILDKITE_BRANCH',
    'CI_COMMIT_REF_NAME',
    'CIRCLE_BRANCH',
    'BRANCH_NAME',
    'GIT_BRANCH',
  ],
  commit: ['GITHUB_SHA', 'BUILDKITE_COMMIT', 'CI_COMMIT_SHA', 'CIRCLE_SHA1', 'COMMIT_SHA', 'GIT_COMMIT'],
  repo: ['GITHUB_REPOSITORY', 'BUILDKITE_REPO', 'CI_PROJECT_URL', 'CIRCLE_REPOSITORY_URL', 'REPO_URL', 'GIT_URL'],
};
const KEPT_VARIABLE_NAMES = new Set([...Object.values(KEPT_VARIABLES).flat(), 'CI', 'GITHUB_SERVER_URL']);

// To keep redaction fast on a long log, no pattern below may scan an unbounded length of text and then fail to match.

/** These secrets are recognized by their format: credentials in URLs, bearer tokens, and Kiln's and GitHub's keys. */
const SECRET_PATTERNS: [RegExp, string][] = [
  [/(:\/\/)[^\s/@'"]{1,2048}@/g, `$1${REDACTED}@`],
  [/\b(Bearer |authorization[=:] ?Basic )[\w.~+/=-]{8,}/gi, `$1${REDACTED}`],
  [/\b(?:kiln_(?:run_)?[0-9a-f-]{4,64}_[0-9a-f]{16,}|gh[pousr]_\w{20,}|github_pat_\w{20,})/g, REDACTED],
];

/**
 * Matches an API key before a server's name, as in `--remote_cache=KEY@host`. The `@` is optional so that the match
 * cannot fail. Otherwise, in text that repeats `--remote_cache=` with no whitespace, each repeat would scan the rest of
 * the text for an `@`, in quadratic time.
 */
const SERVER_OPTION = /(--(?:bes_backend|remote_cache|remote_executor)=)[^\s/@'"]+(@?)/g;

/**
 * Matches `NAME=`, and the `--*_header` or `--client_env` option before it if there is one, as in
 * `--remote_header=x-api-key=`.
 */
const ASSIGNMENT = /(?:--(\w{0,40}_header|client_env)[= ]['"]?)?(?<![\w.-])([\w.-]{1,128})=/g;
/** Matches the value after `NAME=` in free text, where a value is quoted or ends at whitespace. */
const ASSIGNED_VALUE = /'[^'\n]{0,8192}'|"[^"\n]{0,8192}"|(?:(?:Bearer|Basic) )?[^\s'"]*/y;

/**
 * Matches the options in which Bazel wraps each word of a .bazelrc and each argument of a test, such as
 * `--default_override=1:build=` and `--test_arg=`.
 */
const WRAPPER_PREFIX = /^(?:--default_override=\d{1,9}:[\w:.-]{1,200}=)?(?:--test_arg=)?/;
/** In a log, values such as those in `pass=10` or `key=[1]` are far more often counts or source code than secrets. */
const HARMLESS_VALUE = /^(?:(?:-?\d{1,5}|true|false|null|none)[,;)]{0,3}|[[({].{0,200})?$/i;

/** Every text that a rule changes matches this, which is much quicker to test than the rules. */
const MAY_HOLD_SECRET =
  /@|bearer|basic|kiln_|gh[pousr]_|github_|_header|client_env|(?:secret|token|pass|pwd|credential|auth|cookie|key|pat)[\w.-]{0,128}=/i;

/** Redacts a log or a message. */
export function redactText(text: string): string {
  return redactAssignments(redactPatterns(text), { valueExtendsToEnd: false });
}

/**
 * Redacts one argument. A secret value extends to the end of the argument. The exception is an argument with whitespace
 * before its first `=`, such as `export TOKEN=x && make`, which is taken for a script and redacted as free text.
 */
export function redactArgument(argument: string): string {
  const hasSpaceBeforeEquals = /\s/.test(argument.split('=', 1)[0] ?? '');
  return redactAssignments(redactPatterns(argument), { valueExtendsToEnd: !hasSpaceBeforeEquals });
}

/**
 * Redacts a command line. It also handles an option whose value is the next argument, as in `--token VALUE`, even when
 * each of the two has a `WRAPPER_PREFIX`.
 */
export function redactArguments(args: readonly string[]): string[] {
  return args.map((whole, index) => {
    // An execution log has hundreds of thousands of arguments, and most are paths that no rule can match.
    if (!MAY_HOLD_SECRET.test(whole) && !args[index - 1]?.includes('--')) return whole;
    const argument = whole.replace(WRAPPER_PREFIX, '');
    const option = (args[index - 1] ?? '').replace(WRAPPER_PREFIX, '');
    const isValue = /^--[\w-]+$/.test(option) && !argument.startsWith('-');
    return (
      whole.slice(0, whole.length - argument.length) +
      (isValue ? redactOption(option, argument) : redactArgument(argument))
    );
  });
}

function redactOption(option: string, value: string): string {
  return redactArgument(`${option}=${value}`).slice(option.length + 1);
}

export function redactVariable(name: string, value: string): string {
  return value !== '' && SECRET_NAME.test(name) ? REDACTED : redactText(value);
}

function redactPatterns(text: string): string {
  const withoutKeys = text.replace(SERVER_OPTION, (whole, option, at) => (at ? `${option}${REDACTED}@` : whole));
  return SECRET_PATTERNS.reduce((rest, [pattern, replacement]) => rest.replace(pattern, replacement), withoutKeys);
}

function redactAssignments(text: string, { valueExtendsToEnd }: { valueExtendsToEnd: boolean }): string {
  let redacted = '';
  let from = 0;
  for (const { 0: whole, 1: option, 2: name = '', index } of text.matchAll(ASSIGNMENT)) {
    // Every header is secret, and so is every client variable but the kept ones. Any other name must look secret.
    const isSecret =
      option === 'client_env' ? !KEPT_VARIABLE_NAMES.has(name) : option !== undefined || SECRET_NAME.test(name);
    if (index < from || !isSecret) continue;
    const start = index + whole.length;
    if (valueExtendsToEnd) return text.slice(0, start) + REDACTED;
    ASSIGNED_VALUE.lastIndex = start;
    const value = ASSIGNED_VALUE.exec(text)?.[0] ?? '';
    if (option === undefined && HARMLESS_VALUE.test(value)) continue;
    redacted += text.slice(from, start) + REDACTED;
    from = start + value.length;
  }
  return redacted + text.slice(from);
}
