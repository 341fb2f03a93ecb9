import { SECOND } from '../units.ts';
import { coalesce } from './coalesce.ts';

const RETRY_DELAY = SECOND;

/**
 * Returns a function that starts `task`, and starts it again after each failure, until it succeeds or the result is
 * disposed of. Calls are coalesced. Failures are not reported, so use it only where something else logs them.
 */
export function createPersistentTask(task: () => Promise<void>): Disposable & { start(): void } {
  const run = coalesce(task);
  let retry: NodeJS.Timeout | undefined;
  let isStopped = false;
  const start = (): void => {
    clearTimeout(retry);
    run().catch(() => {
      clearTimeout(retry);
      if (!isStopped) retry = setTimeout(start, RETRY_DELAY).unref();
    });
  };
  return {
    start,
    [Symbol.dispose]() {
      isStopped = true;
      clearTimeout(retry);
    },
  };
}
