import { Code, KilnError } from '../../../../src/lib/errors.ts';

const RETRYABLE = [Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.ABORTED, Code.RESOURCE_EXHAUSTED];
const BROKEN_CONNECTION = /RST_STREAM|Call cancelled|ECONNRESET|EPIPE|ECONNREFUSED|socket hang up|^aborted$/;

/** Whether an error tells a client to try again. Any other that a fault causes is a violation. */
export function isRetryable(error) {
  return RETRYABLE.includes(error.code) || BROKEN_CONNECTION.test(error.message);
}

/** An HTTP answer, or the error that gRPC would have given. */
export function accepted(response) {
  const { status, text } = response;
  if (status < 300) return response;
  const codes = {
    404: Code.NOT_FOUND,
    429: Code.RESOURCE_EXHAUSTED,
    503: Code.UNAVAILABLE,
    507: Code.RESOURCE_EXHAUSTED,
  };
  throw new KilnError(codes[status] ?? Code.UNKNOWN, `${status} ${text}`);
}
