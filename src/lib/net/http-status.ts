import { STATUS_CODES } from 'node:http';

/** Formats a status as `404 Not Found`, or as the number alone if it has no standard name. */
export function formatHttpStatus(status: number): string {
  return `${status} ${STATUS_CODES[status] ?? ''}`.trim();
}
