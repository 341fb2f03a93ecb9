import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Badge, DataTable } from '../components/layout.tsx';
import { formatElapsed } from '../format.ts';
import { actionPageUrl } from '../urls.ts';
import type { TimedAction } from '../views.ts';
import { sumGroup, TIME_GROUPS, TimeBar } from './time-groups.tsx';

/** Names an action by its target and its message, or by what else is known. It links to the action's page, if any. */
export function TimedActionName({ build, of }: { build: string; of: TimedAction }): ReactNode {
  const { target, mnemonic, description, output, action } = of;
  const detail = description || [mnemonic, output.slice(output.lastIndexOf('/') + 1)].join(' ').trim();
  const name = target || detail || 'Unnamed action';
  return (
    <span className="timed-action" title={[target, mnemonic, description, output].filter(Boolean).join('\n')}>
      {action ? <Link href={actionPageUrl(action, { build })}>{name}</Link> : name}{' '}
      {target && <span className="muted">{detail}</span>}
    </span>
  );
}

export function TimedActionTable({ build, actions }: { build: string; actions: readonly TimedAction[] }): ReactNode {
  const scaleMs = Math.max(...actions.map(({ durationMs }) => durationMs));
  const groups = TIME_GROUPS.map(({ label }) => `>${label}`);
  return (
    <DataTable className="timing-table" headings={['Action', 'Cache', ...groups, '>Total', 'Breakdown']}>
      {[...actions.entries()].map(([index, action]) => (
        <tr key={index}>
          <td className="main">
            <TimedActionName build={build} of={action} />
          </td>
          <td>
            {action.cache === 'hit' && <Badge tone="good">Hit</Badge>}
            {action.cache === 'miss' && <Badge>Miss</Badge>}
          </td>
          <TimeCells {...action} scaleMs={scaleMs} />
        </tr>
      ))}
    </DataTable>
  );
}

/** The cells of a row for each group of its time, for their total, and for a bar of them. */
export function TimeCells({
  parts,
  durationMs,
  scaleMs,
}: Pick<TimedAction, 'parts' | 'durationMs'> & { scaleMs: number }): ReactNode {
  return (
    <>
      {TIME_GROUPS.map((group) => (
        <td key={group.label} className="number muted">
          {sumGroup(group, parts) >= 1 ? formatElapsed(sumGroup(group, parts)) : '–'}
        </td>
      ))}
      <td className="number">{formatElapsed(durationMs)}</td>
      <td>
        <TimeBar parts={parts} scaleMs={scaleMs} />
      </td>
    </>
  );
}
