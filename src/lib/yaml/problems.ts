import { distance } from 'fastest-levenshtein';

/** Something wrong in a YAML file. Lines and columns count from 1. */
export interface YamlProblem {
  /**
   * An error makes the file unusable, and a notice only informs. A workflow file is usable despite a warning. In a
   * server config, a warning is a problem with the environment, such as an unset variable or a missing file. It passes
   * `kiln server lint`, but the server refuses to start with it.
   */
  readonly severity: 'error' | 'warning' | 'notice';
  readonly line: number;
  readonly column: number;
  readonly message: string;
}

export function formatProblem(file: string, { line, column, severity, message }: YamlProblem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

/** Only this many characters of a name are compared, to bound the cost of computing edit distances. */
const MAX_COMPARED_LENGTH = 100;

/**
 * Whether `given`, in lower case, is within one edit of one of the `valid` names, which must be in lower case. Short
 * names are exempt, since they are often close by chance.
 */
export function isLikelyTypo(given: string, valid: readonly string[]): boolean {
  const name = given.slice(0, MAX_COMPARED_LENGTH).toLowerCase();
  return given.length > 5 && valid.some((candidate) => distance(name, candidate) <= 1);
}

const MAX_LISTED_NAMES = 12;

/**
 * Returns the advice that follows "unknown name". It suggests the closest valid name, or lists them all if none is
 * close and they are few.
 */
export function suggestName(given: string, valid: readonly string[]): string {
  const name = given.slice(0, MAX_COMPARED_LENGTH).toLowerCase();
  const [nearest] = valid.toSorted((a, b) => distance(name, a.toLowerCase()) - distance(name, b.toLowerCase()));
  if (nearest === undefined) return 'none is expected here';
  const isNear = distance(name, nearest.toLowerCase()) <= Math.max(2, name.length / 3);
  return isNear || valid.length > MAX_LISTED_NAMES ? `did you mean ${nearest}?` : `expected one of ${valid.join(', ')}`;
}

/** Matches a key whose value is a secret, with its colon, such as `password:` or `"secret-key" :`. */
const SECRET_KEY = /(?:password|secret[-_]key|connection[-_]string)["']?\s*:/.source;
/** Matches text that ends inside a secret's value, and captures the value so far. */
const SECRET_BEFORE = new RegExp(`${SECRET_KEY}([^,}\\n]*)$`);
/** Matches text that starts like `password:hunter2`. With no space after the colon, YAML reads it all as one key. */
const SECRET_AFTER = new RegExp(`^${SECRET_KEY}(?=\\S)`);
/**
 * Matches the parts of a secret's value that are safe to print. In order, they are `!read-file` with its path, an
 * `!expand-` tag, a variable such as `$NAME`, a database URL's scheme, with the path if the URL has no host, and
 * the parameters of such a URL that its errors name.
 */
const NON_SECRET_SYNTAX =
  /!read-file.*|!expand-\w+|\$\{?[A-Z][A-Z\d_]*|^\W*(postgres|sqlite)\w*:(\/\/\/.*)?|[?&](ssl(mode|rootcert)=[a-z-]*|host=|port=)/g;

/**
 * Replaces a message that would reveal a secret. YAML can mistake an unquoted password for a tag, an alias, a variable
 * or a key, and the message about that would quote it. `before` and `after` are the file's text around the problem.
 */
export function redactSecrets(message: string, before: string, after: string): string {
  // This is the part of a secret's value that comes before the problem, or undefined if the problem is not in a secret.
  const start = SECRET_BEFORE.exec(before)?.[1] ?? (SECRET_AFTER.test(after) ? '' : undefined);
  if (start === undefined) return message;
  const value = start + (after.replace(SECRET_AFTER, '').split(/[,}\n]/)[0] ?? '');
  const words = value.replace(NON_SECRET_SYNTAX, ' ').match(/\w{3,}/g) ?? [];
  // The message leaks the secret if it contains any of those words as a whole word.
  const leaks = words.some((word) => new RegExp(`(?<![\\w-])${word}(?![\\w-])`).test(message));
  return leaks ? 'this secret is not valid YAML as written; put it in quotes, with a space after the colon' : message;
}
