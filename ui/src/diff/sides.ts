/** The two sides of a diff. */
export type Pair<T> = readonly [before: T, after: T];

/** A side is undefined if it lacks the item. */
export type Sides<T> = Pair<T | undefined>;

export function mapPair<T, U>([before, after]: Pair<T>, map: (value: T) => U): Pair<U> {
  return [map(before), map(after)];
}

/** Returns the number of leading characters, bytes or lines that two sequences share. */
export function countCommonPrefix<T>([before, after]: Pair<ArrayLike<T>>): number {
  const limit = Math.min(before.length, after.length);
  let count = 0;
  while (count < limit && before[count] === after[count]) count++;
  return count;
}
