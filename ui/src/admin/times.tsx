import type { ReactNode } from 'react';
import { formatDateTime, formatTimeAgo } from '../format.ts';

/** Shows how long ago something was, with the exact time as a tooltip. */
export function TimeAgo({ at }: { at: number }): ReactNode {
  return <span title={formatDateTime(at)}>{formatTimeAgo(at)}</span>;
}

/** Shows a date, with the exact time as a tooltip. */
export function CalendarDay({ at }: { at: number }): ReactNode {
  return <span title={formatDateTime(at)}>{new Date(at).toLocaleDateString(undefined, { dateStyle: 'medium' })}</span>;
}
