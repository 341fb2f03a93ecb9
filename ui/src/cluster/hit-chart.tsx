import type { ReactNode } from 'react';
import { count, moment, percent, plural } from '../format.ts';
import { Badge, Card } from '../parts/layout.tsx';
import type { TrafficPoint } from '../views.ts';

interface ChartProps {
  title: string;
  points: readonly TrafficPoint[];
  /** The names of the two series. */
  hits: string;
  misses: string;
}

export function totalOf(points: readonly TrafficPoint[], series: string): number {
  return points.reduce((sum, { values }) => sum + (values[series] ?? 0), 0);
}

/** Look-ups over time, with the misses on top of the hits. */
export function HitChart({ title, points, ...series }: ChartProps): ReactNode {
  const bars = points.map(({ at, values }) => ({
    at,
    hits: values[series.hits] ?? 0,
    misses: values[series.misses] ?? 0,
  }));
  const [hits, misses] = [totalOf(points, series.hits), totalOf(points, series.misses)];
  const peak = Math.max(1, ...bars.map((bar) => bar.hits + bar.misses));
  const describe = (found: number, lacked: number): string =>
    `${percent(found, found + lacked)} hits of ${plural(found + lacked, 'look-up')}`;
  const legend = (
    <>
      <Badge tone="good">{plural(hits, 'hit')}</Badge>
      <Badge tone="warn">{plural(misses, 'miss', 'misses')}</Badge>
      <strong>{percent(hits, hits + misses)}</strong>
    </>
  );
  return (
    <Card title={title} tools={legend}>
      <div className="padded stack tight">
        <small className="muted">{hits + misses > 0 ? count(peak) : 'No look-ups in this time'}</small>
        <div className="bars" role="img" aria-label={describe(hits, misses)}>
          {bars.map((bar) => (
            <div key={bar.at} title={`${moment(bar.at)}\n${describe(bar.hits, bar.misses)}`}>
              <span className="warn" style={{ height: `${(100 * bar.misses) / peak}%` }} />
              <span className="good" style={{ height: `${(100 * bar.hits) / peak}%` }} />
            </div>
          ))}
        </div>
        <small className="row muted">
          <span className="grow">{moment(bars[0]?.at ?? 0)}</span>
          Now
        </small>
      </div>
    </Card>
  );
}
