import { distance } from 'fastest-levenshtein';

export interface Problem {
  /** A warning is about something that may be put right by the time the server starts, and is an error then. */
  readonly severity: 'error' | 'warning' | 'notice';
  readonly line: number;
  readonly column: number;
  readonly message: string;
}

export function formatProblem(file: string, { line, column, severity, message }: Problem): string {
  return `${file}:${line}:${column}: ${severity}: ${message}`;
}

const LONGEST_LIST = 12;

/** What to say after "unknown name": the nearest of `valid`, or all of them if none is near. */
export function suggest(given: string, valid: readonly string[]): string {
  const name = given.slice(0, 100).toLowerCase();
  const [nearest] = valid.toSorted((a, b) => distance(name, a.toLowerCase()) - distance(name, b.toLowerCase()));
  if (nearest === undefined) return 'none is expected here';
  const isNear = distance(name, nearest.toLowerCase()) <= Math.max(2, name.length / 3);
  return isNear || valid.length > LONGEST_LIST ? `did you mean ${nearest}?` : `expected one of ${valid.join(', ')}`;
}
