import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Bar, Callout, Card, DataTable, PageTitle, StatTile } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { formatBytes, formatCount, formatElapsed, formatPercent, pluralize } from '../format.ts';
import { useSession } from '../session.ts';
import { useParam } from '../urls.ts';
import type { ClusterView, PoolView } from '../views.ts';
import { HitChart, sumSeries } from './hit-chart.tsx';
import { PoolCards } from './pool.tsx';

type Load = PoolView['runs'];

/** Each option is a number of hours and its label. */
const TIME_RANGES: SelectOptions = [
  ['4', '4 hours'],
  ['24', '24 hours'],
  ['168', '7 days'],
  ['720', '30 days'],
];

export function ClusterPage(): ReactNode {
  const [hours, setHours] = useParam('hours', '24');
  const query = useApi<ClusterView>('/cluster', { hours }, { pollInterval: () => 3000 });
  const isAdmin = useSession().data?.role === 'admin';
  return (
    <>
      <PageTitle>Cluster</PageTitle>
      <div className="row">
        <h1 className="grow">Cluster</h1>
        {isAdmin && <Link href="/purges">Purges</Link>}
        <Select label="Time range" value={hours} onChange={setHours} options={TIME_RANGES} />
      </div>
      <QueryBoundary query={query}>
        {(cluster) => (
          <>
            <ClusterStats cluster={cluster} />
            <div className="columns">
              <HitChart title="Action cache" points={cluster.traffic} hits="actionHits" misses="actionMisses" />
              <HitChart title="Blobs" points={cluster.traffic} hits="blobHits" misses="blobMisses" />
            </div>
            {cluster.pools.map((pool) => (
              <PoolCards key={pool.name} pool={pool} now={cluster.now} isNamed={cluster.pools.length > 1} />
            ))}
            <Storage cluster={cluster} />
          </>
        )}
      </QueryBoundary>
    </>
  );
}

function ClusterStats({ cluster: { pools, traffic, retentionMs } }: { cluster: ClusterView }): ReactNode {
  const sum = (loads: readonly Load[], name: keyof Load): number =>
    loads.reduce((total, load) => total + load[name], 0);
  // A pool's figures include those of its CI runs.
  const runs = pools.map((pool) => pool.runs);
  const hits = sumSeries(traffic, 'actionHits');
  // An eviction is early if the entry was last used within `retentionMs`, the time that entries are meant to be kept.
  const earlyEvictions = sumSeries(traffic, 'earlyEvictions');
  const lookups = hits + sumSeries(traffic, 'actionMisses');
  return (
    <>
      {earlyEvictions > 0 && (
        <Callout tone="warn">
          The cache is too small: it evicted {pluralize(earlyEvictions, 'entry', 'entries')} used within the last{' '}
          {formatElapsed(retentionMs)}, which builds may still need. Give it more space with <code>--max-size</code> or
          in the config file.
        </Callout>
      )}
      <div className="card stats">
        <StatTile
          label="Cache hits"
          value={formatPercent(hits, lookups)}
          detail={`of ${pluralize(lookups, 'lookup')}`}
        />
        <LoadTile label="Actions" getCount={(name) => sum(pools, name) - sum(runs, name)} of="worker" />
        <LoadTile label="Runs" getCount={(name) => sum(runs, name)} of="runner" />
        <StatTile
          label="Evicted"
          value={formatCount(sumSeries(traffic, 'evictions'))}
          detail={`${formatCount(earlyEvictions)} too early`}
        />
      </div>
    </>
  );
}

function LoadTile({
  label,
  getCount,
  of,
}: {
  label: string;
  getCount: (name: keyof Load) => number;
  of: string;
}): ReactNode {
  return (
    <StatTile
      label={label}
      value={`${formatCount(getCount('runningCount'))} running`}
      detail={`${formatCount(getCount('queuedCount'))} queued, ${pluralize(getCount('slots'), `${of} slot`)}`}
    />
  );
}

function Storage({ cluster: { stores, builds } }: { cluster: ClusterView }): ReactNode {
  const renderUsage = (bytes: number, maxBytes: number | undefined): ReactNode => (
    <>
      <td className="main">{maxBytes && <Bar length={bytes / maxBytes} tone="info" />}</td>
      <td className="number">
        {formatBytes(bytes)} {maxBytes && <span className="muted">of {formatBytes(maxBytes)}</span>}
      </td>
    </>
  );
  // A `>` before a heading right-aligns its column.
  return (
    <Card title="Storage">
      <DataTable className="with-bars" headings={['Store', 'Usage', '>Size', '>Entries', '>Retention']} wraps>
        {stores.map(({ name, bytes, maxBytes, entries, oldestMs }) => (
          <tr key={name}>
            <td>{name}</td>
            {renderUsage(bytes, maxBytes)}
            <td className="number">{formatCount(entries)}</td>
            <td className="number unlabelled">{entries > 0 && `Oldest entry unused for ${formatElapsed(oldestMs)}`}</td>
          </tr>
        ))}
        <tr>
          <td>Builds</td>
          {renderUsage(builds.bytes, builds.maxBytes)}
          <td />
          <td className="number unlabelled">Kept for {formatElapsed(builds.retentionMs)}</td>
        </tr>
      </DataTable>
    </Card>
  );
}
