/**
 * Makes concurrent callers share runs of `task`, one at a time. Each caller gets a run that began after its call,
 * which is what a group commit or a shared fsync needs.
 */
export function coalesce<T>(task: () => Promise<T>): () => Promise<T> {
  let previous: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  const start = (): Promise<T> => {
    next = undefined;
    return task();
  };
  return () => {
    if (!next) {
      next = previous.then(start, start);
      previous = next;
    }
    return next;
  };
}
