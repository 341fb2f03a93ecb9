import type { ReactNode } from 'react';
import { Badge, Card } from '../components/layout.tsx';
import { formatCount, formatDateTime, formatPercent, pluralize } from '../format.ts';
import type { TrafficPoint } from '../views.ts';

interface ChartProps {
  title: string;
  points: readonly TrafficPoint[];
  /** The name of the series of hits in `points`. */
  hits: string;
  /** The name of the series of misses in `points`. */
  misses: string;
}

export function sumSeries(points: readonly TrafficPoint[], series: string): number {
  return points.reduce((sum, { values }) => sum + (values[series] ?? 0), 0);
}

/** A stacked bar chart of cache lookups over time, with the misses on top of the hits. */
export function HitChart({ title, points, ...series }: ChartProps): ReactNode {
  const bars = points.map(({ at, values }) => ({
    at,
    hits: values[series.hits] ?? 0,
    misses: values[series.misses] ?? 0,
  }));
  const hits = sumSeries(points, series.hits);
  const misses = sumSeries(points, series.misses);
  const peak = Math.max(1, ...bars.map((bar) => bar.hits + bar.misses));
  const describe = (hitCount: number, missCount: number): string =>
    `${formatPercent(hitCount, hitCount + missCount)} hit rate over ${pluralize(hitCount + missCount, 'lookup')}`;
  const legend = (
    <>
      <Badge tone="good">{pluralize(hits, 'hit')}</Badge>
      <Badge tone="warn">{pluralize(misses, 'miss', 'misses')}</Badge>
      <strong>{formatPercent(hits, hits + misses)}</strong>
    </>
  );
  return (
    <Card title={title} tools={legend}>
      <div className="padded stack tight">
        {/* This labels the top of the vertical axis. */}
        <small className="muted">{hits + misses > 0 ? formatCount(peak) : 'No lookups in this period'}</small>
        <div className="bars" role="img" aria-label={describe(hits, misses)}>
          {bars.map((bar) => (
            <div key={bar.at} title={`${formatDateTime(bar.at)}\n${describe(bar.hits, bar.misses)}`}>
              <span className="warn" style={{ height: `${(100 * bar.misses) / peak}%` }} />
              <span className="good" style={{ height: `${(100 * bar.hits) / peak}%` }} />
            </div>
          ))}
        </div>
        <small className="row muted">
          <span className="grow">{formatDateTime(bars[0]?.at ?? 0)}</span>
          Now
        </small>
      </div>
    </Card>
  );
}
