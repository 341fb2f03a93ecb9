/**
 * Returns a function that runs `task`, and lets concurrent callers share a run. Runs never overlap. Each caller waits
 * for a run that began after its call, which is what a group commit or a shared fsync needs.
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
