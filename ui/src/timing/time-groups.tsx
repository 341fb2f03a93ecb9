import type { ReactNode } from 'react';
import { formatElapsed } from '../format.ts';
import { SPAN_COLORS } from '../timeline/span-data.ts';
import type { TimePart, TimeParts } from '../views.ts';

export interface TimeGroup {
  readonly label: string;
  readonly color: string;
  readonly parts: readonly TimePart[];
}

/** The kinds of time that bars tell apart. */
export const TIME_GROUPS: readonly TimeGroup[] = [
  { label: 'Queue', color: SPAN_COLORS.amber, parts: ['workerQueue', 'localQueue'] },
  { label: 'Transfer', color: SPAN_COLORS.teal, parts: ['lookup', 'upload', 'download', 'workerTransfer'] },
  { label: 'Execution', color: SPAN_COLORS.blue, parts: ['remoteRun', 'localRun'] },
  { label: 'Other', color: SPAN_COLORS.grey, parts: ['other'] },
];

export const TIME_PART_LABELS: Record<TimePart, string> = {
  workerQueue: 'Waiting for a worker',
  localQueue: 'Waiting for local resources',
  lookup: 'Cache lookups',
  upload: 'Uploads',
  download: 'Downloads',
  workerTransfer: "Workers' inputs and outputs",
  remoteRun: 'Running remotely',
  localRun: 'Running locally',
  other: 'Other',
};

export function sumGroup({ parts }: TimeGroup, times: TimeParts): number {
  return parts.reduce((ms, part) => ms + times[part], 0);
}

export function GroupLabel({ of: { label, color } }: { of: TimeGroup }): ReactNode {
  return (
    <span className="with-icon">
      <span className="time-dot" style={{ background: color }} />
      {label}
    </span>
  );
}

export function TimeLegend(): ReactNode {
  return (
    <small className="row loose muted">
      {TIME_GROUPS.map((group) => (
        <GroupLabel key={group.label} of={group} />
      ))}
    </small>
  );
}

/** Draws the parts of a duration side by side, on a track that stands for `scaleMs`. */
export function TimeBar({ parts, scaleMs }: { parts: TimeParts; scaleMs: number }): ReactNode {
  const lines = TIME_GROUPS.flatMap((group) => group.parts)
    .filter((part) => parts[part] >= 1)
    .map((part) => `${TIME_PART_LABELS[part]}: ${formatElapsed(parts[part])}`);
  return (
    <span className="time-bar" role="img" aria-label={lines.join(', ') || 'Under 1 ms'} title={lines.join('\n')}>
      {TIME_GROUPS.map((group) => (
        <span
          key={group.label}
          style={{ background: group.color, width: `${(100 * sumGroup(group, parts)) / scaleMs || 0}%` }}
        />
      ))}
    </span>
  );
}
