import { ChartLine } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Callout, PageTitle, StatTile } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { formatCount, formatDateTime, pluralize } from '../format.ts';
import { useParam } from '../urls.ts';
import type { Trends } from '../views.ts';
import { TrendGroupsTable } from './groups-table.tsx';
import { formatMetric, TREND_METRICS } from './metrics.ts';
import { getBuildsUrl, useTrendFilters } from './selection.ts';
import { TrendChart } from './trend-chart.tsx';
import { DEFAULT_TREND_DAYS, TrendFilterBar, TrendScope } from './trend-filters.tsx';

const { builds, median, p95, hitRate, failures, queueTime, timeSaved } = TREND_METRICS;
const MINOR_SHARE = 0.05;
const PERCENTILES: SelectOptions = [
  ['50', median.name],
  ['95', p95.name],
];

/** Shows how builds have gone, by day. */
export function TrendsPage(): ReactNode {
  const [days] = useParam('days', DEFAULT_TREND_DAYS);
  const [until] = useParam('until');
  const [zone] = useParam('zone', Intl.DateTimeFormat().resolvedOptions().timeZone);
  const [kind] = useParam('kind');
  const [split] = useParam('split');
  const query = useApi<Trends>(
    '/trends',
    { days, until, zone, kind, split, ...useTrendFilters() },
    { pollInterval: (last) => (last?.pending.builds ? 10_000 : 60_000) },
  );
  return (
    <>
      <PageTitle>Trends</PageTitle>
      <div className="row">
        <h1 className="grow">Trends</h1>
        <TrendScope />
      </div>
      <TrendFilterBar choices={query.data?.choices} />
      <div className="stack" aria-busy={query.isPlaceholderData}>
        <QueryBoundary query={query}>{(trends) => <Report trends={trends} />}</QueryBoundary>
      </div>
    </>
  );
}

function Report({ trends }: { trends: Trends }): ReactNode {
  const { kind, split, total, zone } = trends;
  const { builds: waiting, isLowerBound } = trends.pending;
  const pending = describePending(trends);
  // A team always has a few builds running, which deserves no warning.
  const isPendingMinor = !isLowerBound && waiting < MINOR_SHARE * total.builds;
  const gaps = [...(pending && !isPendingMinor ? [pending] : []), ...listGaps(trends)];
  return (
    <>
      {gaps.length > 0 && (
        <Callout tone="plain">
          {gaps.map((gap) => (
            <p key={gap}>{gap}</p>
          ))}
        </Callout>
      )}
      {total.builds === 0 ? (
        <div className="card">
          <EmptyState icon={ChartLine} title={`No finished ${kind}s match in this period`} />
        </div>
      ) : (
        <>
          <Totals trends={trends} />
          <Charts trends={trends} />
          {split && <TrendGroupsTable trends={trends} split={split} />}
          <small className="muted">
            {pending && isPendingMinor && `${pending} `}A {kind} belongs to the day on which it started, in the time
            zone {zone}. Durations are accurate to {100 * trends.durationError}%.{' '}
            {kind === 'build' && 'CI runs are left out, since their builds count. '}
            Click a point to open its {kind}s, or move to it with the arrow keys and press Enter.
          </small>
        </>
      )}
    </>
  );
}

function Totals({ trends }: { trends: Trends }): ReactNode {
  const { total } = trends;
  const href = getBuildsUrl(trends, total, {});
  const count = formatCount(total.builds);
  return (
    <section className="card stats" aria-label="Totals">
      <StatTile
        label={trends.kind === 'run' ? 'Runs' : 'Builds'}
        value={href ? <Link href={href}>{count}</Link> : count}
        detail={builds.explain(total) + (total.expired > 0 ? `; ${formatCount(total.expired)} expired` : '')}
      />
      <StatTile
        label="Median duration"
        value={formatMetric(median, total)}
        detail={total.p95Ms === undefined ? median.explain(total) : `95% within ${formatMetric(p95, total)}`}
      />
      {[hitRate, failures, queueTime, timeSaved].map((metric) => (
        <StatTile
          key={metric.name}
          label={metric.name}
          value={formatMetric(metric, total)}
          detail={metric.explain(total)}
        />
      ))}
    </section>
  );
}

function Charts({ trends }: { trends: Trends }): ReactNode {
  const [percentile, setPercentile] = useParam('percentile', '50');
  const { split, kind } = trends;
  const chart = (title: string, caption: string) => ({
    title,
    trends,
    tools: <small className="muted">{caption}</small>,
  });
  return (
    <div className="columns trend-charts">
      {split ? (
        <TrendChart
          title="Duration"
          trends={trends}
          metric={percentile === '95' ? p95 : median}
          tools={<Select label="Show" value={percentile} onChange={setPercentile} options={PERCENTILES} />}
        />
      ) : (
        <TrendChart {...chart('Duration', `Of ${kind}s that succeeded or failed`)} metric={median} secondMetric={p95} />
      )}
      <TrendChart {...chart('Hit rate', 'Of lookups in the action cache')} metric={hitRate} />
      <TrendChart {...chart('Failures', `Cancelled ${kind}s are left out`)} metric={failures} />
      <TrendChart {...chart('Queue time', 'Mean wait of an action for a worker')} metric={queueTime} />
      <TrendChart {...chart('Time saved', 'Execution time of the cache hits')} metric={timeSaved} />
      <TrendChart {...chart(kind === 'run' ? 'Runs' : 'Builds', 'With any outcome')} metric={builds} />
    </div>
  );
}

function describePending({ kind, pending: { builds: count, isLowerBound } }: Trends): string | undefined {
  const reason = 'still running or waiting for background work.';
  if (count > 0) return `Not counted yet: ${isLowerBound ? 'at least ' : ''}${pluralize(count, kind)}, ${reason}`;
  return isLowerBound ? `Not counted yet: any ${kind}s that are ${reason}` : undefined;
}

/** Says what else the figures leave out. */
function listGaps({ kind, undecided, hasUncounted, days, keptSince }: Trends): string[] {
  return [
    undecided > 0 &&
      `Left out: ${pluralize(undecided, kind)} that may match, from days with more names than are kept (see --limit trend-names).`,
    hasUncounted && `Left out: some ${kind}s of days that had too many different instances.`,
    (days[0]?.from ?? 0) < keptSince &&
      `Figures from before ${formatDateTime(keptSince)} are not kept (see --limit trend-retention).`,
  ].filter((gap) => gap !== false);
}
