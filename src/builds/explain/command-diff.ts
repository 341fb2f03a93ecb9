import { durationMs } from '@bufbuild/protobuf/wkt';
import { asBuffer } from '../../lib/bytes.ts';
import { platformOf } from '../../protocol/platform.ts';
import { redactArguments, redactVariable } from '../events/redact.ts';
import type { Difference } from '../views.ts';
import type { Definition } from './action-reader.ts';

const MAX_VALUE = 4096;

/** How two actions differ, but for their inputs. Secrets are compared as they are, and shown redacted. */
export function commandDifferences(before: Definition, after: Definition): Difference[] {
  const both = <T>(read: (side: Definition) => T): [T, T] => [read(before), read(after)];
  return [
    ...byName('platform', ...both(({ action, command }) => platformOf(action, command))),
    ...byName(
      'env',
      ...both(({ command }) => command.environmentVariables.map(({ name, value }) => [name, value] as const)),
    ),
    ...argumentDifferences(before.command.arguments, after.command.arguments),
    ...byName('setting', ...both(settingsOf)),
  ];
}

type Pairs = readonly (readonly [string, string])[];

function settingsOf({ action, command }: Definition): Pairs {
  return [
    ['working directory', command.workingDirectory],
    ['timeout', action.timeout ? `${durationMs(action.timeout) / 1000}s` : ''],
    ['salt', asBuffer(action.salt).toString('hex')],
  ];
}

function byName(kind: Difference['kind'], before: Pairs, after: Pairs): Difference[] {
  const [old, fresh] = [valuesByName(before), valuesByName(after)];
  const shown = (name: string, value: string | undefined): string | undefined =>
    value && redactVariable(name, value).slice(0, MAX_VALUE);
  return [...new Set([...old.keys(), ...fresh.keys()])]
    .filter((name) => old.get(name) !== fresh.get(name))
    .map((name) => ({
      kind,
      name: name.slice(0, MAX_VALUE),
      before: shown(name, old.get(name)),
      after: shown(name, fresh.get(name)),
    }));
}

/** A platform may have a name several times. */
function valuesByName(pairs: Pairs): Map<string, string> {
  const values = new Map<string, string>();
  for (const [name, value] of pairs) values.set(name, values.has(name) ? `${values.get(name)}, ${value}` : value);
  return values;
}

/** The arguments that only one side has, side by side in their order; or, if there are none, those that moved. */
function argumentDifferences(before: readonly string[], after: readonly string[]): Difference[] {
  let [removed, added] = [placesOnlyIn(before, after), placesOnlyIn(after, before)];
  if (removed.length + added.length === 0) {
    removed = added = [...after.keys()].filter((place) => before[place] !== after[place]);
  }
  if (removed.length + added.length === 0) return [];
  const [old, fresh] = [redactArguments(before), redactArguments(after)];
  return Array.from({ length: Math.max(removed.length, added.length) }, (_, index) => {
    const [was, is] = [old[removed[index] ?? -1]?.slice(0, MAX_VALUE), fresh[added[index] ?? -1]?.slice(0, MAX_VALUE)];
    return { kind: 'argument', name: is ?? was ?? '', before: was, after: is };
  });
}

function placesOnlyIn(own: readonly string[], other: readonly string[]): number[] {
  const spare = new Map<string, number>();
  for (const argument of other) spare.set(argument, (spare.get(argument) ?? 0) + 1);
  return [...own.entries()].flatMap(([place, argument]) => {
    const left = spare.get(argument) ?? 0;
    spare.set(argument, left - 1);
    return left > 0 ? [] : place;
  });
}
