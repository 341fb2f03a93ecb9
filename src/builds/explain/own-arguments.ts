import { MAX_CHANGES_PER_ACTION } from './changes.ts';
import type { ActionDifference } from './views.ts';

/**
 * Removes the differences that only name inputs which were added or removed, since they have no cause of their own.
 * `movedInputs` are those inputs' paths. If that list has been cut, any generated file counts as one of them.
 */
export function selectOwnDifferences(
  differences: readonly ActionDifference[],
  movedInputs: readonly string[],
): readonly ActionDifference[] {
  if (movedInputs.length === 0) return differences;
  const isCut = movedInputs.length >= MAX_CHANGES_PER_ACTION;
  const namesMoved = (word: string): boolean =>
    movedInputs.some((path) => word.includes(path)) || (isCut && word.includes('bazel-out/'));
  // One argument may be a whole script.
  const removeMoved = (argument = ''): string =>
    argument
      .split(/\s+/)
      .filter((word) => word !== '' && !namesMoved(word))
      .join(' ');
  return differences.flatMap((difference) => {
    const sides = [difference.before, difference.after];
    if (difference.kind !== 'argument' || !sides.some((side) => side && namesMoved(side))) return difference;
    if (removeMoved(difference.before) === removeMoved(difference.after)) return [];
    // The two sides may be unrelated words, so one may be a change although the other is not.
    const [before, after] = sides.map((side) => (removeMoved(side) === '' ? undefined : side));
    return { ...difference, name: after ?? before ?? '', before, after };
  });
}
