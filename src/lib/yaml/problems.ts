import { distance } from 'fastest-levenshtein';

export interface YamlProblem {
  /** A warning is about something that may be put right by the time the server starts, and is an error then. */
  readonly severity: 'error' | 'warning' | 'notice';
  readonly line: number;
  readonly column: number;
  readonly message: string;
}

export function formatProblem(file: string, { line, column, severity, message }: YamlProblem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

/** Whether `given` is too like one of `valid` to be a name of the user's own. */
export function isLikelyTypo(given: string, valid: readonly string[]): boolean {
  return given.length > 5 && valid.some((name) => distance(given.slice(0, 100).toLowerCase(), name) <= 1);
}

const MAX_LISTED_NAMES = 12;

/** What to say after "unknown name": the nearest of `valid`, or all of them if none is near. */
export function suggestName(given: string, valid: readonly string[]): string {
  const name = given.slice(0, 100).toLowerCase();
  const [nearest] = valid.toSorted((a, b) => distance(name, a.toLowerCase()) - distance(name, b.toLowerCase()));
  if (nearest === undefined) return 'none is expected here';
  const isNear = distance(name, nearest.toLowerCase()) <= Math.max(2, name.length / 3);
  return isNear || valid.length > MAX_LISTED_NAMES ? `did you mean ${nearest}?` : `expected one of ${valid.join(', ')}`;
}

const SECRET_KEY = /(?:password|secret[-_]key|connection[-_]string)["']?\s*:/.source;
const SECRET_BEFORE = new RegExp(`${SECRET_KEY}([^,}\\n]*)$`);
const SECRET_AFTER = new RegExp(`^${SECRET_KEY}(?=\\S)`);
/** What a secret's value may hold and be no part of the secret. */
const NON_SECRET_SYNTAX = /!read-file.*|!expand-\w+|\$\{?[A-Z][A-Z\d_]*|^\W*(postgres|sqlite)\w*:(\/\/\/.*)?/g;

/**
 * A password that is not in quotes can be taken for a tag, an alias, a variable or a key, and be named in the message
 * about that. `before` and `after` are the file's text on each side of the problem.
 */
export function redactSecrets(message: string, before: string, after: string): string {
  const start = SECRET_BEFORE.exec(before)?.[1] ?? (SECRET_AFTER.test(after) ? '' : undefined);
  if (start === undefined) return message;
  const value = start + (after.replace(SECRET_AFTER, '').split(/[,}\n]/)[0] ?? '');
  const words = value.replace(NON_SECRET_SYNTAX, ' ').match(/\w{3,}/g) ?? [];
  const leaks = words.some((word) => new RegExp(`(?<![\\w-])${word}(?![\\w-])`).test(message));
  return leaks ? 'this secret cannot be read as it is written; put it in quotes, after a space' : message;
}
