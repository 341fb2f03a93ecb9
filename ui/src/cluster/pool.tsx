import { Coffee, ServerOff } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Badge, Bar, Card, DataTable } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { abbreviateDigest, capitalize, formatCount, formatElapsed } from '../format.ts';
import { actionPageUrl } from '../urls.ts';
import type { JobView, PoolView } from '../views.ts';

/**
 * Shows a worker pool's queue and workers. `isNamed` adds the pool's name to the titles, for when there are several.
 */
export function PoolCards({ pool, now, isNamed }: { pool: PoolView; now: number; isNamed: boolean }): ReactNode {
  const { name, queued, running, queuedCount, runningCount, workers } = pool;
  const suffix = isNamed ? `: ${name}` : '';
  const unlisted = queuedCount + runningCount - queued.length - running.length;
  return (
    <>
      <Card title={`Queue${suffix}`}>
        {queued.length + running.length === 0 ? (
          <EmptyState icon={Coffee} title="Nothing is queued or running" />
        ) : (
          // A leading `>` right-aligns a column.
          <DataTable headings={['State', 'Action', 'Wait reason or worker', '>Elapsed']}>
            {queued.map((job) => (
              <JobRow key={job.operation} job={job} now={now} isQueued />
            ))}
            {running.map((job) => (
              <JobRow key={job.operation} job={job} now={now} isQueued={false} />
            ))}
          </DataTable>
        )}
        {unlisted > 0 && <footer className="muted">And {formatCount(unlisted)} more</footer>}
      </Card>
      <Card title={`Workers${suffix}`}>
        {workers.length === 0 ? (
          <EmptyState icon={ServerOff} title="No workers connected">
            <p>
              Start one with <code>kiln worker</code>.
            </p>
          </EmptyState>
        ) : (
          <DataTable headings={['Worker', 'Platform', 'Busy slots']}>
            {workers.map(({ id, properties, slots, busy }) => (
              <tr key={id}>
                <td className="mono">{id}</td>
                <td className="main prose muted">{properties.join(', ')}</td>
                <td>
                  <span className="meter">
                    <Bar length={busy / slots} tone="info" />
                    {busy} of {slots}
                  </span>
                </td>
              </tr>
            ))}
          </DataTable>
        )}
      </Card>
    </>
  );
}

function JobRow({ job, now, isQueued }: { job: JobView; now: number; isQueued: boolean }): ReactNode {
  // `since` is when the job was queued or, once it runs, when it was leased.
  const { instance, action: digest, build, operation, target, mnemonic, detail, since } = job;
  return (
    <tr>
      <td>{isQueued ? <Badge tone="warn">Queued</Badge> : <Badge tone="info">Running</Badge>}</td>
      <td>
        <Link href={actionPageUrl({ instance, digest }, { build, operation })}>
          {target || abbreviateDigest(digest)}
        </Link>{' '}
        <span className="muted">{mnemonic}</span>
      </td>
      <td className="main prose">{isQueued ? capitalize(detail) : detail}</td>
      <td className="number">{formatElapsed(Math.max(0, now - since))}</td>
    </tr>
  );
}
