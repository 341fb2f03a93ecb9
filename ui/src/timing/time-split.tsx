import { Fragment, type ReactNode } from 'react';
import { Card, DataTable } from '../components/layout.tsx';
import { formatElapsed, formatPercent } from '../format.ts';
import type { BuildTiming, TimeParts } from '../views.ts';
import { GroupLabel, sumGroup, TIME_GROUPS, TIME_PART_LABELS } from './time-groups.tsx';

/** Divides the time of the critical path, and of all actions, into queueing, transfer and execution. */
export function TimeSplitCard({ timing: { criticalPath, total, profile } }: { timing: BuildTiming }): ReactNode {
  const columns = [
    ...(criticalPath ? [{ heading: 'Critical path', ...criticalPath }] : []),
    ...(total.count > 0 ? [{ heading: 'All actions', ...total }] : []),
  ];
  if (columns.length === 0) return null;
  const renderCells = (getMs: (parts: TimeParts) => number): ReactNode =>
    columns.map(({ heading, parts, durationMs }) => (
      <td key={heading} className="number">
        {getMs(parts) >= 1 ? formatElapsed(getMs(parts)) : '–'}
        <span className="muted time-share">{getMs(parts) >= 1 && formatPercent(getMs(parts), durationMs)}</span>
      </td>
    ));
  return (
    <Card title="Queue, transfer and execution">
      <DataTable className="time-split" headings={['Time', ...columns.map(({ heading }) => `>${heading}`)]}>
        {TIME_GROUPS.map((group) => (
          <Fragment key={group.label}>
            <tr className="time-group">
              <td>
                <GroupLabel of={group} />
              </td>
              {renderCells((parts) => sumGroup(group, parts))}
            </tr>
            {group.parts
              .filter((part) => part !== 'other' && columns.some(({ parts }) => parts[part] >= 1))
              .map((part) => (
                <tr key={part}>
                  <td className="prose">
                    {part === 'download' && !profile ? 'Downloads, with their lookups' : TIME_PART_LABELS[part]}
                  </td>
                  {renderCells((parts) => parts[part])}
                </tr>
              ))}
          </Fragment>
        ))}
      </DataTable>
      <footer className="muted">
        Actions run side by side, so their sum may exceed the build's time. Other is Bazel's own work for an action, and
        any time that nothing accounts for.
        {!profile && criticalPath && ' Without a profile, all of a local step of the critical path counts as Other.'}
        {!profile && " The sum of all actions is from Kiln's records, which lack the client's own transfers."}
      </footer>
    </Card>
  );
}
