import { KilnError } from './errors.ts';

/* For batches, whose items fail one by one: an item's error takes its place in the list. */

export function tryOrError<T>(step: () => T): T | KilnError {
  try {
    return step();
  } catch (error) {
    return KilnError.from(error);
  }
}

export function filterSucceeded<T>(items: readonly (T | KilnError)[]): T[] {
  return items.filter((item): item is T => !(item instanceof KilnError));
}

/** Passes the items that have not failed to `step` in one call, and puts its answers in their places. */
export async function mapSucceeded<T, Answer>(
  items: readonly (T | KilnError)[],
  step: (items: T[]) => Promise<Answer[]>,
): Promise<(Answer | KilnError)[]> {
  const answers = (await step(filterSucceeded(items))).values();
  return items.map((item) => (item instanceof KilnError ? item : (answers.next().value as Answer)));
}

/** Its failure counts only for whoever awaits it. */
export function markHandled<T>(work: Promise<T>): Promise<T> {
  work.catch(() => {});
  return work;
}
