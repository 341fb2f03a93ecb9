import type { ActionDifference } from '../views.ts';
import { type ComparableCommand, type NamedValues, removeFingerprint } from './comparable-command.ts';

const MAX_VALUE_LENGTH = 4096;
/** An excerpt of a longer value starts this many characters before the first that differs. */
const EXCERPT_CONTEXT = 200;

/** Lists how two actions differ in all but their inputs. Secrets are redacted in the result. */
export function diffCommands(before: ComparableCommand, after: ComparableCommand): ActionDifference[] {
  return [
    ...diffByName('platform', before.platform, after.platform),
    ...diffByName('env', before.env, after.env),
    ...diffArguments(before.arguments, after.arguments),
    ...diffByName('setting', listSettings(before, after), listSettings(after, before)),
  ];
}

/**
 * Pairs the removed arguments with the added ones, in order. If none was removed or added, lists the positions at which
 * the arguments were reordered. The arguments must be concealed.
 */
export function diffArguments(before: readonly string[], after: readonly string[]): ActionDifference[] {
  let removed = findUnmatchedIndexes(before, after);
  let added = findUnmatchedIndexes(after, before);
  if (removed.length + added.length === 0) {
    added = [...after.keys()].filter((position) => before[position] !== after[position]);
    removed = added;
  }
  return Array.from({ length: Math.max(removed.length, added.length) }, (_, index) => {
    // When one list is shorter, its index is undefined. No argument is at -1, so that side stays undefined.
    const sides = toShownSides(before[removed[index] ?? -1], after[added[index] ?? -1]);
    return { kind: 'argument', name: sides.after ?? sides.before ?? '', ...sides };
  });
}

/** Lists the settings of `command` that are known for `other` too. */
function listSettings({ timeoutMs, workingDirectory, salt }: ComparableCommand, other: ComparableCommand): NamedValues {
  const timeout = ['timeout', timeoutMs ? `${timeoutMs / 1000}s` : ''] as const;
  if (workingDirectory === undefined || salt === undefined || other.salt === undefined) return [timeout];
  return [['working directory', workingDirectory], timeout, ['salt', salt]];
}

function diffByName(kind: ActionDifference['kind'], before: NamedValues, after: NamedValues): ActionDifference[] {
  const oldValues = groupValuesByName(before);
  const newValues = groupValuesByName(after);
  const join = (values: readonly string[] | undefined): string | undefined => values?.map(removeFingerprint).join(', ');
  return [...new Set([...oldValues.keys(), ...newValues.keys()])]
    .filter((name) => oldValues.get(name)?.join('\0') !== newValues.get(name)?.join('\0'))
    .map((name) => ({
      kind,
      name: name.slice(0, MAX_VALUE_LENGTH),
      ...toShownSides(join(oldValues.get(name)), join(newValues.get(name))),
    }));
}

/** A platform may repeat a property. */
function groupValuesByName(pairs: NamedValues): Map<string, string[]> {
  const groups = new Map<string, string[]>();
  for (const [name, value] of pairs) {
    if (!groups.get(name)?.push(value)) groups.set(name, [value]);
  }
  return groups;
}

/** Prepares two concealed values for display. If either is too long, both are cut down to where they start to differ. */
function toShownSides(
  oldValue: string | undefined,
  newValue: string | undefined,
): Pick<ActionDifference, 'before' | 'after'> {
  const before = oldValue && removeFingerprint(oldValue);
  const after = newValue && removeFingerprint(newValue);
  if (Math.max(before?.length ?? 0, after?.length ?? 0) <= MAX_VALUE_LENGTH) return { before, after };
  let commonLength = 0;
  while (commonLength < (before?.length ?? 0) && before?.[commonLength] === after?.[commonLength]) commonLength++;
  const start = Math.max(0, commonLength - EXCERPT_CONTEXT);
  const end = start + MAX_VALUE_LENGTH;
  const cut = (text: string | undefined): string | undefined =>
    text && `${start > 0 ? '…' : ''}${text.slice(start, end)}${text.length > end ? '…' : ''}`;
  return { before: cut(before), after: cut(after) };
}

/** Returns the indexes of the arguments in `args` that `other` lacks. A repeated argument is matched once per copy. */
function findUnmatchedIndexes(args: readonly string[], other: readonly string[]): number[] {
  const unmatchedCounts = new Map<string, number>();
  for (const argument of other) unmatchedCounts.set(argument, (unmatchedCounts.get(argument) ?? 0) + 1);
  const indexes: number[] = [];
  for (const [position, argument] of args.entries()) {
    const left = unmatchedCounts.get(argument) ?? 0;
    if (left > 0) unmatchedCounts.set(argument, left - 1);
    else indexes.push(position);
  }
  return indexes;
}
