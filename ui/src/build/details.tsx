import type { ReactNode } from 'react';
import { Snippet } from '../components/controls.tsx';
import { FileLines } from '../components/files.tsx';
import { Card, DefinitionList } from '../components/layout.tsx';
import { formatCount, formatDateTime, formatElapsed } from '../format.ts';
import { PurgeButton } from '../purges/purge-button.tsx';
import type { BuildDetail } from '../views.ts';

/** Shows a build's `facts`, which are what its build events reported about the build as a whole. */
export function DetailsTab({ build: { id, caller, scope, startedAt, facts } }: { build: BuildDetail }): ReactNode {
  const { options = [], metadata = [], logs = [], timings } = facts;
  const formatTiming = (ms: number | undefined): ReactNode => Boolean(ms) && formatElapsed(ms ?? 0);
  const rows: [string, ReactNode][] = [
    ['Invocation', id],
    ['Caller', caller],
    ['Cache scope', scope],
    ['Tool', facts.tool],
    // For a CI run, `patterns` holds its title, and `startedAt` is when it entered the queue.
    ['Targets', !facts.run && facts.patterns?.join(' ')],
    ['Exit status', facts.exit],
    [facts.run ? 'Queued' : 'Started', formatDateTime(startedAt)],
    ['Repository', facts.repo],
    ['Branch', facts.branch],
    ['Commit', facts.commit],
    ['Analysis time', formatTiming(timings?.analysisMs)],
    ['Execution time', formatTiming(timings?.executionMs)],
    ['Tool CPU time', formatTiming(timings?.cpuMs)],
    ["Actions by Bazel's count", timings && `${formatCount(timings.actions)}, including its internal ones`],
  ];
  const tools = (
    <>
      <PurgeButton kind="invocation" value={id} />
      {scope && <PurgeButton kind="scope" value={scope} />}
    </>
  );
  return (
    <>
      <Card title="Invocation" tools={tools}>
        <DefinitionList of={rows.filter(([, value]) => value)} />
      </Card>
      {options.length > 0 && (
        <Card title="Options">
          <Snippet>{options.join('\n')}</Snippet>
        </Card>
      )}
      {metadata.length > 0 && (
        <Card title="Metadata">
          <DefinitionList of={metadata} />
        </Card>
      )}
      {logs.length > 0 && (
        <Card title="Build tool logs">
          <div className="padded">
            <FileLines of={logs} />
          </div>
        </Card>
      )}
    </>
  );
}
