import type { ReactNode } from 'react';
import { Bar, Card, DataTable, DefinitionList } from '../components/layout.tsx';
import { formatElapsed, pluralize } from '../format.ts';
import type { BuildFacts, BuildTiming } from '../views.ts';

/** Shows the phases of a build's profile, and the other figures about Bazel itself that are known. */
export function PhasesCard({ facts, timing: { profile } }: { facts: BuildFacts; timing: BuildTiming }): ReactNode {
  const { phases = [], fetches, gc } = profile ?? {};
  const { analysisMs, executionMs, cpuMs } = facts.timings ?? {};
  const totalMs = phases.reduce((ms, { durationMs }) => ms + durationMs, 0);
  const describe = (ms = 0, more = ''): string | false => ms >= 1 && formatElapsed(ms) + more;
  const figures = [
    ["Analysis, by Bazel's metrics", describe(analysisMs)],
    ["Execution, by Bazel's metrics", describe(executionMs)],
    ['Fetching repositories', describe(fetches?.wallMs)],
    ['Garbage collection', describe(gc?.totalMs, ` in ${pluralize(gc?.pauses ?? 0, 'pause')}`)],
    ["Bazel's CPU time", describe(cpuMs)],
  ] as const;
  const hasFigures = figures.some(([, value]) => value);
  if (phases.length === 0 && !hasFigures) return null;
  return (
    <Card title="Phases">
      {phases.length > 0 && (
        <DataTable className="phases" headings={['Phase', '>Duration', 'When']}>
          {[...phases.entries()].map(([index, { name, startMs, durationMs }]) => (
            <tr key={index}>
              <td className="prose">{name}</td>
              <td className="number">{formatElapsed(durationMs)}</td>
              <td title={`Started after ${formatElapsed(startMs)}`}>
                <Bar start={startMs / totalMs} length={durationMs / totalMs} tone="info" />
              </td>
            </tr>
          ))}
        </DataTable>
      )}
      {hasFigures && (
        <div className="phase-figures">
          <DefinitionList of={figures} />
        </div>
      )}
    </Card>
  );
}
