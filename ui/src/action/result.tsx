import { Download } from 'lucide-react';
import type { ReactNode } from 'react';
import { BlobLink } from '../components/blob-link.tsx';
import { Badge, Bar, Card, DataTable, DefinitionList } from '../components/layout.tsx';
import { formatBytes, formatElapsed } from '../format.ts';
import { BlobLog, LogView } from '../log/log-view.tsx';
import type { ActionView, ResultView } from '../views.ts';

const STREAMS = [
  ['stdout', 'Standard output'],
  ['stderr', 'Standard error'],
] as const;

/** Shows stdout and stderr: from the live log streams while the action runs, and from its result afterwards. */
export function OutputStreams({ action: { execution, result } }: { action: ActionView }): ReactNode {
  return STREAMS.map(([stream, title]) => {
    // While the action runs, `name` is the resource name of its log stream.
    const name = execution?.stage === 'executing' && execution.streams[stream];
    const file = result?.[stream];
    if (name) {
      return (
        <Card key={stream} title={title} tools={<Badge tone="info">Live</Badge>}>
          <LogView key={name} label={stream} source={{ stream: name }} opensAt="end" />
        </Card>
      );
    }
    if (!file?.blob) return null;
    const link = (
      <BlobLink blob={file.blob} name={stream} buttonLabel={`Download ${stream}`} wasStored>
        <Download />
      </BlobLink>
    );
    return (
      <Card key={stream} title={title} tools={link}>
        <BlobLog file={file} />
      </Card>
    );
  });
}

export function TimingsCard({ result: { phases, worker, usage } }: { result: ResultView }): ReactNode {
  const first = Math.min(...phases.map(({ start }) => start));
  const total = Math.max(...phases.map(({ end }) => end)) - first;
  // A leading `>` in a heading marks a right-aligned column. A bar's start and length are fractions of its row.
  return (
    <Card title="Timings" tools={<span className="muted">{worker}</span>}>
      <DataTable className="with-bars" headings={['Phase', '>Duration', 'Waterfall']} wraps>
        {phases.map(({ name, start, end }) => (
          <tr key={name}>
            <td>{name}</td>
            <td className="number">{formatElapsed(Math.max(0, end - start))}</td>
            <td className="main">
              <Bar
                start={(start - first) / total}
                length={(end - start) / total}
                tone={name === 'Executing' ? 'info' : 'plain'}
              />
            </td>
          </tr>
        ))}
      </DataTable>
      {usage && (
        // A worker reports 0 for what it could not measure.
        <DefinitionList
          of={[
            ['CPU time', usage.cpuTimeMs > 0 ? formatElapsed(usage.cpuTimeMs) : undefined],
            ['Peak memory', usage.peakMemoryBytes > 0 ? formatBytes(usage.peakMemoryBytes) : undefined],
          ]}
        />
      )}
    </Card>
  );
}
