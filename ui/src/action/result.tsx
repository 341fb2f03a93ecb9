import { Download } from 'lucide-react';
import type { ReactNode } from 'react';
import { download } from '../addresses.ts';
import { duration } from '../format.ts';
import { BlobLog, LogView } from '../log/log-view.tsx';
import { FileLine, Files, FolderLine } from '../parts/files.tsx';
import { Badge, Card, Table, Track } from '../parts/layout.tsx';
import type { ActionView, ResultView } from '../views.ts';

const STREAMS = [
  ['stdout', 'Standard output'],
  ['stderr', 'Standard error'],
] as const;

/** From the live streams while it runs, and then from its result. */
export function Printed({ action: { execution, result } }: { action: ActionView }): ReactNode {
  return STREAMS.map(([which, title]) => {
    const [name, file] = [execution?.stage === 'executing' && execution.streams[which], result?.[which]];
    if (name) {
      return (
        <Card key={which} title={title} tools={<Badge tone="info">Live</Badge>}>
          <LogView key={name} label={which} source={{ path: '/stream', params: { name } }} />
        </Card>
      );
    }
    if (!file?.blob) return null;
    const link = (
      <a className="button icon" href={download(file.blob, which)} download aria-label={`Download ${which}`}>
        <Download />
      </a>
    );
    return (
      <Card key={which} title={title} tools={link}>
        <BlobLog file={file} />
      </Card>
    );
  });
}

export function Outputs({ action: { result, definition } }: { action: ActionView }): ReactNode {
  if (!result && !definition) return null;
  return (
    <Card title={result ? 'Outputs' : 'Expected outputs'}>
      <div className="padded">
        {result?.outputs.map(({ kind, ...file }) =>
          kind === 'directory' && file.blob ? (
            <FolderLine key={file.name} name={file.name} {...file.blob} tree={file.blob.digest} />
          ) : (
            <FileLine key={file.name} file={file} isLink={kind === 'link'} />
          ),
        ) ?? <Files of={definition?.outputs.map((name) => ({ name })) ?? []} />}
        {(result ?? definition)?.outputs.length === 0 && <p className="muted">None</p>}
      </div>
    </Card>
  );
}

export function Phases({ result: { phases, worker } }: { result: ResultView }): ReactNode {
  const first = Math.min(...phases.map(({ start }) => start));
  const total = Math.max(...phases.map(({ end }) => end)) - first;
  return (
    <Card title="Timings" tools={<span className="muted">{worker}</span>}>
      <Table headings={['Phase', '>Duration', 'Waterfall']}>
        {phases.map(({ name, start, end }) => (
          <tr key={name}>
            <td>{name}</td>
            <td className="number">{duration(Math.max(0, end - start))}</td>
            <td className="main">
              <Track
                start={(start - first) / total}
                length={(end - start) / total}
                tone={name === 'Executing' ? 'info' : 'plain'}
              />
            </td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}
