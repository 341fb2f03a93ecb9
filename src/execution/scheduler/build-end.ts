import { errorMessage } from '../../lib/errors.ts';
import type { SchedulerDeps } from './deps.ts';
import { toRequesterText } from './requester.ts';

/**
 * Cancels the operations (Execute requests) that a build has left unfinished when it ends. Only those of `caller` are
 * affected, because anyone can send build events under another build's id. It never rejects.
 */
export async function cancelLeftoverOperations(
  { store, log }: SchedulerDeps,
  invocation: string,
  caller: string,
): Promise<void> {
  try {
    await store.abandonBuild(toRequesterText(invocation), toRequesterText(caller));
  } catch (error) {
    log.warn({ build: invocation }, `cannot cancel the operations of a build that has ended: ${errorMessage(error)}`);
  }
}
