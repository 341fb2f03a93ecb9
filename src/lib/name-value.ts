import { quote } from './errors.ts';

export type NameValue = readonly [name: string, value: string];

/** Parses `NAME=VALUE`, and throws if the name or the `=` is missing. */
export function parseNameValue(text: string): NameValue {
  // The capture group makes this split at the first `=` only.
  const [name, value] = text.split(/=(.*)/s);
  if (!name || value === undefined) throw new Error(`${quote(text)} is not NAME=VALUE`);
  return [name, value];
}
