import { useMutation } from '@tanstack/react-query';
import { Pause, Play, ServerOff } from 'lucide-react';
import type { ReactNode } from 'react';
import { fetchApiJson, queryClient } from '../api.ts';
import { Badge, Bar, Callout, Card, Collapsible, DataTable } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { capitalize, formatDateTime, pluralize } from '../format.ts';
import { useSession } from '../session.ts';
import type { DrainView, PoolView, WorkerView } from '../views.ts';

interface WorkersCardProps {
  pool: PoolView;
  /** Workers take actions, and runners take CI runs. */
  kind: 'worker' | 'runner';
  title: string;
}

/** Shows a pool's workers or its runners, and lets an admin drain them. */
export function WorkersCard({ pool, kind, title }: WorkersCardProps): ReactNode {
  const workers = pool.workers.filter(({ isRunner }) => isRunner === (kind === 'runner'));
  // A drain records only a name, which may be a worker's or a runner's, so the absent ones are listed once.
  const absentDrained = kind === 'worker' ? pool.absentDrained : [];
  const isAdmin = useSession().data?.role === 'admin';
  const { mutate, error, isPending } = useMutation({
    mutationFn: ({ verb, name }: { verb: string; name: string }) =>
      fetchApiJson(`/workers/${verb}`, { pool: pool.name, name }, { method: 'POST' }),
    onSuccess: () => queryClient.invalidateQueries({ queryKey: ['/cluster'] }),
  });
  const renderControl = (name: string, drain: DrainView | undefined): ReactNode =>
    isAdmin && (
      <td className="control">
        <button type="button" disabled={isPending} onClick={() => mutate({ verb: drain ? 'undrain' : 'drain', name })}>
          {drain ? <Play /> : <Pause />} {drain ? 'Undrain' : 'Drain'}
        </button>
      </td>
    );
  const controlHeading = isAdmin ? [''] : [];
  return (
    <Card title={title}>
      {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
      {workers.length === 0 ? (
        <EmptyState icon={ServerOff} title={`No ${kind}s connected`}>
          <p>
            Start one with <code>kiln {kind}</code>.
          </p>
        </EmptyState>
      ) : (
        <DataTable headings={[capitalize(kind), 'State', 'Platform', 'Busy slots', ...controlHeading]} wraps>
          {workers.map((worker) => (
            <tr key={worker.id}>
              <td className="mono">{worker.id}</td>
              <td>
                <WorkerState worker={worker} />
              </td>
              <td className="main prose muted">
                {worker.isRunner ? <RunnerPlatform runner={worker} /> : worker.properties.join(', ')}
              </td>
              <td className="labelled">
                <span className="meter">
                  <Bar length={worker.busy / worker.slots} tone="info" />
                  {worker.busy} of {worker.slots}
                </span>
              </td>
              {renderControl(worker.id, worker.drain)}
            </tr>
          ))}
        </DataTable>
      )}
      {absentDrained.length > 0 && (
        <footer>
          <Collapsible
            className="grow"
            summary={`${pluralize(absentDrained.length, 'drained worker or runner', 'drained workers or runners')} not connected`}
          >
            <DataTable headings={['Name', 'State', ...controlHeading]} wraps>
              {absentDrained.map(({ id, drain }) => (
                <tr key={id}>
                  <td className="mono">{id}</td>
                  <td className="main prose muted">{describeDrain(drain)}</td>
                  {renderControl(id, drain)}
                </tr>
              ))}
            </DataTable>
          </Collapsible>
        </footer>
      )}
    </Card>
  );
}

/** Says in words what the properties that start with `kiln.` say, and lists the others. */
function RunnerPlatform({ runner: { properties } }: { runner: WorkerView }): ReactNode {
  const has = (name: string): boolean => properties.includes(`kiln.${name}=true`);
  const recycling = has('untrusted-runs') ? 'Takes untrusted runs, and no workflows' : 'Takes only trusted runs';
  return (
    <>
      <div>
        {has('containers')
          ? `Isolates runs in ${has('vm') ? 'VMs' : 'containers'}, and takes snapshots`
          : `Recycles directories. ${recycling}`}
      </div>
      <small>{properties.filter((property) => !property.startsWith('kiln.')).join(', ')}</small>
    </>
  );
}

function WorkerState({ worker: { drain, busy } }: { worker: WorkerView }): ReactNode {
  if (!drain) return <Badge tone="good">Active</Badge>;
  return (
    <span title={describeDrain(drain)}>
      <Badge tone="warn">{busy > 0 ? 'Draining' : 'Drained'}</Badge>
    </span>
  );
}

function describeDrain({ by, at }: DrainView): string {
  return `Drained by ${by}, ${formatDateTime(at)}`;
}
