import { type ComparableCommand, type NamedValues, removeFingerprint } from './comparable-command.ts';
import type { ActionDifference } from './views.ts';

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
 * Lists the arguments that were added, removed or changed. If there are none, lists the positions at which the arguments
 * were reordered. The arguments must be concealed.
 */
export function diffArguments(before: readonly string[], after: readonly string[]): ActionDifference[] {
  const removed = findUnmatched(before, after);
  const added = findUnmatched(after, before);
  const pairs =
    removed.length + added.length > 0
      ? pairArguments(removed, added)
      : after.map((argument, position): ArgumentPair => [before[position], argument]).filter(([a, b]) => a !== b);
  return pairs.map((pair) => {
    const sides = toShownSides(...pair);
    return { kind: 'argument', name: sides.after ?? sides.before ?? '', ...sides };
  });
}

type ArgumentPair = [before: string | undefined, after: string | undefined];

/** Pairs each removed argument with an added one of the same option, in order. Two unrelated flags are two changes. */
function pairArguments(removed: readonly string[], added: readonly string[]): ArgumentPair[] {
  const byOption = groupValuesByName(removed.toReversed().map((argument) => [getOptionName(argument), argument]));
  const pairs = added.map((argument): ArgumentPair => [byOption.get(getOptionName(argument))?.pop(), argument]);
  const unpaired = [...byOption.values()].flat().reverse();
  return [...pairs, ...unpaired.map((argument): ArgumentPair => [argument, undefined])];
}

/** Returns an option without its value, such as `-O` for `-O2` and `--std` for `--std=c17`, or nothing for another word. */
function getOptionName(argument: string): string {
  return /^-[^=\d]*/.exec(argument)?.[0] ?? '';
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

/** A platform may repeat a property, and a command an option. */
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

/** Returns the arguments in `args` that `other` lacks. A repeated argument is matched once per copy. */
function findUnmatched(args: readonly string[], other: readonly string[]): string[] {
  const unmatchedCounts = new Map<string, number>();
  for (const argument of other) unmatchedCounts.set(argument, (unmatchedCounts.get(argument) ?? 0) + 1);
  return args.filter((argument) => {
    const left = unmatchedCounts.get(argument) ?? 0;
    if (left > 0) unmatchedCounts.set(argument, left - 1);
    return left === 0;
  });
}
