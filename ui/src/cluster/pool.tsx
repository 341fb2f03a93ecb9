import { Coffee } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { CancelActionButton, CancelRunButton } from '../components/cancel-button.tsx';
import { Badge, Card, DataTable } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { WithFlags } from '../components/with-flags.tsx';
import { abbreviateDigest, capitalize, formatCount, formatElapsed } from '../format.ts';
import { actionPageUrl, buildPageUrl } from '../urls.ts';
import type { ClusterJobView, PoolView } from '../views.ts';
import { WorkersCard } from './workers.tsx';

/**
 * Shows a worker pool's queue, workers and runners. `isNamed` adds the pool's name to the titles, for when there are several.
 */
export function PoolCards({
  pool,
  now,
  isNamed,
}: {
  pool: PoolView<ClusterJobView>;
  now: number;
  isNamed: boolean;
}): ReactNode {
  const { name, queued, running, queuedCount, runningCount } = pool;
  const suffix = isNamed ? `: ${name}` : '';
  // A job that starts while the server reads the queue can be in both lists.
  const started = new Set(running.map(({ operation }) => operation));
  const rows = [...queued.filter(({ operation }) => !started.has(operation)), ...running];
  const unlisted = queuedCount + runningCount - rows.length;
  return (
    <>
      <Card title={`Queue${suffix}`}>
        {rows.length === 0 ? (
          <EmptyState icon={Coffee} title="Nothing is queued or running" />
        ) : (
          // A leading `>` right-aligns a column.
          <DataTable headings={['State', 'Action or run', 'Why it waits, or where it runs', '>Elapsed', '']} wraps>
            {rows.map((job) => (
              // One list keeps a row, and its open dialog, when the job starts.
              <JobRow key={job.operation} job={job} now={now} isQueued={!started.has(job.operation)} />
            ))}
          </DataTable>
        )}
        {unlisted > 0 && <footer className="muted">And {formatCount(unlisted)} more</footer>}
      </Card>
      <WorkersCard pool={pool} kind="worker" title={`Workers${suffix}`} />
      <WorkersCard pool={pool} kind="runner" title={`Runners${suffix}`} />
    </>
  );
}

function JobRow({ job, now, isQueued }: { job: ClusterJobView; now: number; isQueued: boolean }): ReactNode {
  // `since` is when the job was queued or, once it runs, when it was leased.
  const { instance, action: digest, build, operation, target, mnemonic, detail, since, requests, isRun } = job;
  const name = target || abbreviateDigest(digest);
  const href = isRun ? buildPageUrl(build) : actionPageUrl({ instance, digest }, { build, operation });
  return (
    <tr>
      <td>{isQueued ? <Badge tone="warn">Queued</Badge> : <Badge tone="info">Running</Badge>}</td>
      <td className="title job-name">
        <Link href={href}>{name}</Link> {isRun ? <Badge>Run</Badge> : <span className="muted">{mnemonic}</span>}{' '}
        {job.isAudit && <Badge>Audit</Badge>}
        {requests > 1 && <Badge>Shared by {formatCount(requests)} requests</Badge>}
      </td>
      <td className="main prose">{isQueued ? <WithFlags text={capitalize(detail)} /> : detail}</td>
      <td className="number">{formatElapsed(Math.max(0, now - since))}</td>
      <td className="control">
        {isRun ? (
          job.cancellable > 0 && <CancelRunButton id={build} name={name} />
        ) : (
          <CancelActionButton {...job} name={name} />
        )}
      </td>
    </tr>
  );
}
