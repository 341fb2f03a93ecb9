import { durationMs } from '@bufbuild/protobuf/wkt';
import { asBuffer } from '../../lib/bytes.ts';
import { getPlatformProperties } from '../../protocol/platform.ts';
import { redactArguments, redactVariable } from '../events/redact.ts';
import type { ActionDifference } from '../views.ts';
import type { ActionDefinition } from './action-reader.ts';

const MAX_VALUE_LENGTH = 4096;

/** Lists how two actions differ in all but their inputs. Values are compared unredacted, and returned redacted. */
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
  const oldValues = groupValuesByName(before);
  const newValues = groupValuesByName(after);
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

/** Joins the values of each name with commas, because a platform may repeat a property. */
function groupValuesByName(pairs: Pairs): Map<string, string> {
  const values = new Map<string, string>();
  for (const [name, value] of pairs) values.set(name, values.has(name) ? `${values.get(name)}, ${value}` : value);
  return values;
}

/**
 * Pairs the removed arguments with the added ones, in order. If none was removed or added, lists the positions at which
 * the arguments were reordered.
 */
function diffArguments(before: readonly string[], after: readonly string[]): ActionDifference[] {
  let removed = findUnmatchedIndexes(before, after);
  let added = findUnmatchedIndexes(after, before);
  if (removed.length + added.length === 0) {
    added = [...after.keys()].filter((position) => before[position] !== after[position]);
    removed = added;
  }
  if (removed.length + added.length === 0) return [];
  const oldArgs = redactArguments(before);
  const newArgs = redactArguments(after);
  return Array.from({ length: Math.max(removed.length, added.length) }, (_, index) => {
    // When one list is shorter, its index is undefined. No argument is at -1, so that side stays undefined.
    const oldArg = oldArgs[removed[index] ?? -1]?.slice(0, MAX_VALUE_LENGTH);
    const newArg = newArgs[added[index] ?? -1]?.slice(0, MAX_VALUE_LENGTH);
    return { kind: 'argument', name: newArg ?? oldArg ?? '', before: oldArg, after: newArg };
  });
}

/** Returns the indexes of the arguments in `args` that `other` lacks. A repeated argument is matched once per copy. */
function findUnmatchedIndexes(args: readonly string[], other: readonly string[]): number[] {
  const unmatchedCounts = new Map<string, number>();
  for (const argument of other) unmatchedCounts.set(argument, (unmatchedCounts.get(argument) ?? 0) + 1);
  return [...args.entries()].flatMap(([position, argument]) => {
    const left = unmatchedCounts.get(argument) ?? 0;
    unmatchedCounts.set(argument, left - 1);
    return left > 0 ? [] : position;
  });
}
