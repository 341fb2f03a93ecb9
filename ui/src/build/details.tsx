import type { ReactNode } from 'react';
import { count, duration, moment } from '../format.ts';
import { Snippet } from '../parts/controls.tsx';
import { Files } from '../parts/files.tsx';
import { Card, Facts } from '../parts/layout.tsx';
import { PurgeButton } from '../parts/purge-button.tsx';
import type { BuildDetail } from '../views.ts';

export function Details({ build: { id, caller, startedAt, facts } }: { build: BuildDetail }): ReactNode {
  const { options = [], metadata = [], logs = [], timings } = facts;
  const time = (ms: number | undefined): ReactNode => Boolean(ms) && duration(ms ?? 0);
  const known: [string, ReactNode][] = [
    ['Invocation', id],
    ['Caller', caller],
    ['Tool', facts.tool],
    ['Targets', facts.patterns?.join(' ')],
    ['Exit', facts.exit],
    ['Started', moment(startedAt)],
    ['Repository', facts.repo],
    ['Branch', facts.branch],
    ['Commit', facts.commit],
    ['Analysis', time(timings?.analysisMs)],
    ['Execution', time(timings?.executionMs)],
    ["The tool's CPU time", time(timings?.cpuMs)],
    ['Actions, local ones included', timings && count(timings.actions)],
  ];
  return (
    <>
      <Card title="Invocation" tools={<PurgeButton kind="invocation" value={id} />}>
        <Facts of={known.filter(([, value]) => value)} />
      </Card>
      {options.length > 0 && (
        <Card title="Options">
          <Snippet>{options.join('\n')}</Snippet>
        </Card>
      )}
      {metadata.length > 0 && (
        <Card title="Metadata">
          <Facts of={metadata} />
        </Card>
      )}
      {logs.length > 0 && (
        <Card title="The tool's logs">
          <div className="padded">
            <Files of={logs} />
          </div>
        </Card>
      )}
    </>
  );
}
