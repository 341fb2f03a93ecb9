import { durationMs } from '@bufbuild/protobuf/wkt';
import { asBuffer } from '../../lib/bytes.ts';
import { getPlatformProperties } from '../../protocol/platform.ts';
import { redactArguments, redactVariable } from '../events/redact.ts';
import type { ActionDifference } from '../views.ts';
import type { ActionDefinition } from './action-reader.ts';

const MAX_VALUE_LENGTH = 4096;

/** How two actions differ, but for their inputs. Secrets are compared as they are, and shown redacted. */
export function diffCommands(before: ActionDefinition, after: ActionDefinition): ActionDifference[] {
  const readBoth = <T>(read: (side: ActionDefinition) => T): [T, T] => [read(before), read(after)];
  return [
    ...diffByName('platform', ...readBoth(({ action, command }) => getPlatformProperties(action, command))),
    ...diffByName(
      'env',
      ...readBoth(({ command }) => command.environmentVariables.map(({ name, value }) => [name, value] as const)),
    ),
    ...diffArguments(before.command.arguments, after.command.arguments),
    ...diffByName('setting', ...readBoth(getSettings)),
  ];
}

type Pairs = readonly (readonly [string, string])[];

function getSettings({ action, command }: ActionDefinition): Pairs {
  return [
    ['working directory', command.workingDirectory],
    ['timeout', action.timeout ? `${durationMs(action.timeout) / 1000}s` : ''],
    ['salt', asBuffer(action.salt).toString('hex')],
  ];
}

function diffByName(kind: ActionDifference['kind'], before: Pairs, after: Pairs): ActionDifference[] {
  const [oldValues, newValues] = [groupValuesByName(before), groupValuesByName(after)];
  const display = (name: string, value: string | undefined): string | undefined =>
    value && redactVariable(name, value).slice(0, MAX_VALUE_LENGTH);
  return [...new Set([...oldValues.keys(), ...newValues.keys()])]
    .filter((name) => oldValues.get(name) !== newValues.get(name))
    .map((name) => ({
      kind,
      name: name.slice(0, MAX_VALUE_LENGTH),
      before: display(name, oldValues.get(name)),
      after: display(name, newValues.get(name)),
    }));
}

/** A platform may have a name several times. */
function groupValuesByName(pairs: Pairs): Map<string, string> {
  const values = new Map<string, string>();
  for (const [name, value] of pairs) values.set(name, values.has(name) ? `${values.get(name)}, ${value}` : value);
  return values;
}

/** The arguments that only one side has, side by side in their order; or, if there are none, those that moved. */
function diffArguments(before: readonly string[], after: readonly string[]): ActionDifference[] {
  let [removed, added] = [findUnmatchedIndexes(before, after), findUnmatchedIndexes(after, before)];
  if (removed.length + added.length === 0) {
    removed = added = [...after.keys()].filter((position) => before[position] !== after[position]);
  }
  if (removed.length + added.length === 0) return [];
  const [oldArgs, newArgs] = [redactArguments(before), redactArguments(after)];
  return Array.from({ length: Math.max(removed.length, added.length) }, (_, index) => {
    const [oldArg, newArg] = [
      oldArgs[removed[index] ?? -1]?.slice(0, MAX_VALUE_LENGTH),
      newArgs[added[index] ?? -1]?.slice(0, MAX_VALUE_LENGTH),
    ];
    return { kind: 'argument', name: newArg ?? oldArg ?? '', before: oldArg, after: newArg };
  });
}

function findUnmatchedIndexes(own: readonly string[], other: readonly string[]): number[] {
  const unmatchedCounts = new Map<string, number>();
  for (const argument of other) unmatchedCounts.set(argument, (unmatchedCounts.get(argument) ?? 0) + 1);
  return [...own.entries()].flatMap(([position, argument]) => {
    const left = unmatchedCounts.get(argument) ?? 0;
    unmatchedCounts.set(argument, left - 1);
    return left > 0 ? [] : position;
  });
}
