import { isScalar } from 'yaml';
import { quote } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { parseDuration } from '../../../lib/units.ts';
import { quantityType, type SchemaType, scalarType } from '../../../lib/yaml/scalars.ts';

/* The types of a workflow file's single values. They warn of a value that is valid, but unlikely to be what was meant. */

/** A request for this many CPUs is most likely in thousandths. */
const IMPLAUSIBLE_CPUS = 250;

/** Returns `type`, with a warning for each value for which `findWarning` returns one. */
function withWarning<T>(type: SchemaType<T>, findWarning: (text: string) => string | undefined): SchemaType<T> {
  return {
    name: type.name,
    read(node, source) {
      const value = type.read(node, source);
      const scalar = source.peek(node);
      const warning = isScalar(scalar) && findWarning(String(scalar.value));
      if (warning) source.report(scalar, warning, 'warning');
      return value;
    },
  };
}

/** Returns a string type that is valid if `check` does not throw. */
export function workflowTextType(name = 'text', check?: (text: string) => unknown): SchemaType<string> {
  const type = scalarType(name, (text) => {
    check?.(text);
    return text;
  });
  return withWarning(type, (text) =>
    /^[\u2018-\u201f].*[\u2018-\u201f"']$/s.test(text)
      ? 'curly quotes are not quotes in YAML, so they are part of this value; use straight ones'
      : undefined,
  );
}

export const workflowDurationType = withWarning(quantityType('a duration', parseDuration), findMissingTimeUnit);

/** Returns a warning if `text` is a duration that ends in a number with no unit. */
export function findMissingTimeUnit(text: string): string | undefined {
  if (tryOrError(() => parseDuration(text)) instanceof Error) return undefined;
  const duration = text.trim();
  const amount = duration.split(/[a-z]/).at(-1);
  if (!Number(amount)) return undefined;
  const choices = `write ${duration}m for minutes, or ${duration}s`;
  return `the ${amount} in the duration ${quote(text)} has no unit, so it means seconds; ${choices}`;
}

/** Returns `type`, with a warning for a number of CPUs that seems to lack the suffix `m`. */
export function warnOfMissingCpuUnit(type: SchemaType<string>): SchemaType<string> {
  return withWarning(type, (text) =>
    Number(text) >= IMPLAUSIBLE_CPUS
      ? `${quote(text)} has no unit, so it means whole CPUs; write ${Number(text)}m for thousandths`
      : undefined,
  );
}
