import { Code, type KilnError, TooLargeError } from '../../lib/errors.ts';
import { isServerBusyError } from '../../protocol/status.ts';

const STATUSES: Partial<Record<Code, number>> = {
  // 499 is nginx's "client closed request".
  [Code.CANCELLED]: 499,
  [Code.INVALID_ARGUMENT]: 400,
  [Code.DEADLINE_EXCEEDED]: 504,
  [Code.NOT_FOUND]: 404,
  [Code.ALREADY_EXISTS]: 409,
  [Code.PERMISSION_DENIED]: 403,
  [Code.RESOURCE_EXHAUSTED]: 507,
  [Code.FAILED_PRECONDITION]: 412,
  [Code.ABORTED]: 409,
  [Code.OUT_OF_RANGE]: 416,
  [Code.UNIMPLEMENTED]: 501,
  [Code.UNAVAILABLE]: 503,
};

/** Returns the HTTP status for an error, and the headers that go with it. */
export function toHttpStatus(error: KilnError): [status: number, headers: Record<string, string>] {
  if (error.code === Code.UNAUTHENTICATED) return [401, { 'www-authenticate': 'Basic realm="Kiln"' }];
  if (isServerBusyError(error)) return [429, { 'retry-after': '1' }];
  // On 413, Gradle skips that one entry. On any other error status, it stops using the cache.
  if (error instanceof TooLargeError) return [413, {}];
  return [STATUSES[error.code] ?? 500, {}];
}
