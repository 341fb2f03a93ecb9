import { Coffee, ServerOff } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { actionPage } from '../addresses.ts';
import { count, duration, sentence, shortDigest } from '../format.ts';
import { Badge, Card, Table, Track } from '../parts/layout.tsx';
import { Empty } from '../parts/states.tsx';
import type { JobView, PoolView } from '../views.ts';

export function Pool({ pool, now, isNamed }: { pool: PoolView; now: number; isNamed: boolean }): ReactNode {
  const { name, queued, running, queuedCount, runningCount, workers } = pool;
  const suffix = isNamed ? `: ${name}` : '';
  const unlisted = queuedCount + runningCount - queued.length - running.length;
  return (
    <>
      <Card title={`Queue${suffix}`}>
        {queued.length + running.length === 0 ? (
          <Empty icon={Coffee} title="Nothing is queued or running" />
        ) : (
          <Table headings={['State', 'Action', 'Why it waits, or where it runs', '>For']}>
            {queued.map((job) => (
              <Job key={job.operation} job={job} now={now} isQueued />
            ))}
            {running.map((job) => (
              <Job key={job.operation} job={job} now={now} isQueued={false} />
            ))}
          </Table>
        )}
        {unlisted > 0 && <footer className="muted">And {count(unlisted)} more</footer>}
      </Card>
      <Card title={`Workers${suffix}`}>
        {workers.length === 0 ? (
          <Empty icon={ServerOff} title="No worker is connected">
            <p>
              Start one with <code>kiln worker</code>.
            </p>
          </Empty>
        ) : (
          <Table headings={['Worker', 'Platform', 'Busy slots']}>
            {workers.map(({ id, properties, slots, busy }) => (
              <tr key={id}>
                <td className="mono">{id}</td>
                <td className="main prose muted">{properties.join(', ')}</td>
                <td>
                  <span className="meter">
                    <Track length={busy / slots} tone="info" />
                    {busy} of {slots}
                  </span>
                </td>
              </tr>
            ))}
          </Table>
        )}
      </Card>
    </>
  );
}

function Job({ job, now, isQueued }: { job: JobView; now: number; isQueued: boolean }): ReactNode {
  const { instance, action: digest, build, operation, target, mnemonic, detail, since } = job;
  return (
    <tr>
      <td>{isQueued ? <Badge tone="warn">Queued</Badge> : <Badge tone="info">Running</Badge>}</td>
      <td>
        <Link href={actionPage({ instance, digest }, { build, operation })}>{target || shortDigest(digest)}</Link>{' '}
        <span className="muted">{mnemonic}</span>
      </td>
      <td className="main prose">{isQueued ? sentence(detail) : detail}</td>
      <td className="number">{duration(Math.max(0, now - since))}</td>
    </tr>
  );
}
