import { KilnError } from './errors.ts';

/* The items of a batch call fail separately. These functions work on lists in which a failed item is its error. */

/** Calls `step`, and returns what it throws as a `KilnError`. */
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

/** Passes all items that have not failed to one call of `step`, and returns its results in those items' positions. */
export async function mapSucceeded<T, Answer>(
  items: readonly (T | KilnError)[],
  step: (items: T[]) => Promise<Answer[]>,
): Promise<(Answer | KilnError)[]> {
  const answers = (await step(filterSucceeded(items))).values();
  return items.map((item) => (item instanceof KilnError ? item : (answers.next().value as Answer)));
}

/** Stops a promise that will be awaited later, or never, from being reported as an unhandled rejection. */
export function markHandled<T>(work: Promise<T>): Promise<T> {
  work.catch(() => {});
  return work;
}
