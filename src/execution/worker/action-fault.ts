import { Code, hasCode, type KilnError } from '../../lib/errors.ts';
import { isServerBusyError } from '../../protocol/status.ts';

/**
 * Whether an error is the action's own fault, so that retrying it on any worker would fail in the same way. An
 * overloaded server also answers RESOURCE_EXHAUSTED, but that is worth retrying.
 */
export function isActionFault(error: unknown): error is KilnError {
  const codes = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.RESOURCE_EXHAUSTED];
  return hasCode(error, ...codes) && !isServerBusyError(error);
}
