import type { ReactNode } from 'react';
import { useParam } from '../addresses.ts';
import { useApi } from '../api.ts';
import { count, duration, moment, percent, plural, size } from '../format.ts';
import { type Options, Select } from '../parts/controls.tsx';
import { Card, Notice, Stat, Table, Title, Track } from '../parts/layout.tsx';
import { Loaded } from '../parts/states.tsx';
import { useSession } from '../session.ts';
import type { ClusterView, Purge } from '../views.ts';
import { HitChart, totalOf } from './hit-chart.tsx';
import { Pool } from './pool.tsx';

const SPANS: Options = [
  ['4', '4 hours'],
  ['24', '24 hours'],
  ['168', '7 days'],
  ['720', '30 days'],
];

export function ClusterPage(): ReactNode {
  const [hours, setHours] = useParam('hours', '24');
  const query = useApi<ClusterView>('/cluster', { hours }, { every: () => 3000 });
  const isAdmin = useSession().data?.role === 'admin';
  return (
    <>
      <Title>Cluster</Title>
      <div className="row">
        <h1 className="grow">Cluster</h1>
        <Select label="Last" value={hours} onChange={setHours} options={SPANS} />
      </div>
      <Loaded query={query}>
        {(cluster) => (
          <>
            <Figures cluster={cluster} />
            <div className="columns">
              <HitChart title="Action cache" points={cluster.traffic} hits="actionHits" misses="actionMisses" />
              <HitChart title="Blobs" points={cluster.traffic} hits="blobHits" misses="blobMisses" />
            </div>
            {cluster.pools.map((pool) => (
              <Pool key={pool.name} pool={pool} now={cluster.now} isNamed={cluster.pools.length > 1} />
            ))}
            <Storage cluster={cluster} />
            {isAdmin && <Purges />}
          </>
        )}
      </Loaded>
    </>
  );
}

function Figures({ cluster: { pools, traffic, retentionMs } }: { cluster: ClusterView }): ReactNode {
  const sum = (name: 'queuedCount' | 'runningCount' | 'slots'): number =>
    pools.reduce((total, pool) => total + pool[name], 0);
  const [hits, early] = [totalOf(traffic, 'actionHits'), totalOf(traffic, 'earlyEvictions')];
  const lookups = hits + totalOf(traffic, 'actionMisses');
  return (
    <>
      {early > 0 && (
        <Notice tone="warn">
          The cache is too small: it evicted {plural(early, 'entry', 'entries')} used within the last{' '}
          {duration(retentionMs)}, which builds may still count on.
        </Notice>
      )}
      <div className="card stats">
        <Stat label="Cache hits" value={percent(hits, lookups)} detail={`of ${plural(lookups, 'action')}`} />
        <Stat label="Queued" value={count(sum('queuedCount'))} detail="waiting for a worker" />
        <Stat label="Running" value={count(sum('runningCount'))} detail={`in ${plural(sum('slots'), 'slot')}`} />
        <Stat label="Evicted" value={count(totalOf(traffic, 'evictions'))} detail={`${count(early)} too early`} />
      </div>
    </>
  );
}

function Storage({ cluster: { stores, builds } }: { cluster: ClusterView }): ReactNode {
  const use = (bytes: number, maxBytes: number | undefined): ReactNode => (
    <>
      <td className="main">{maxBytes && <Track length={bytes / maxBytes} tone="info" />}</td>
      <td className="number">
        {size(bytes)} {maxBytes && <span className="muted">of {size(maxBytes)}</span>}
      </td>
    </>
  );
  return (
    <Card title="Storage">
      <Table headings={['Store', 'Use', '>Size', '>Entries', '>Retention']}>
        {stores.map(({ name, bytes, maxBytes, entries, oldestMs }) => (
          <tr key={name}>
            <td>{name}</td>
            {use(bytes, maxBytes)}
            <td className="number">{count(entries)}</td>
            <td className="number">{entries > 0 && `The oldest is ${duration(oldestMs)} unused`}</td>
          </tr>
        ))}
        <tr>
          <td>Builds</td>
          {use(builds.bytes, builds.maxBytes)}
          <td />
          <td className="number">Kept for {duration(builds.retentionMs)}</td>
        </tr>
      </Table>
    </Card>
  );
}

function Purges(): ReactNode {
  const { data: purges = [] } = useApi<Purge[]>('/purges');
  if (purges.length === 0) return null;
  return (
    <Card title="Purges">
      <Table headings={['Kind', 'Of', 'By', '>When']}>
        {purges.map(({ kind, value, by, at }) => (
          <tr key={`${kind} ${value}`}>
            <td>{kind}</td>
            <td className="main">
              <code className="clip">{value}</code>
            </td>
            <td>{by}</td>
            <td className="number muted">{moment(at)}</td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}
