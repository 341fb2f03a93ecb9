import { STATUS_CODES } from 'node:http';

/** `404 Not Found`, or the number alone if it has no name. */
export function formatHttpStatus(status: number): string {
  return `${status} ${STATUS_CODES[status] ?? ''}`.trim();
}
