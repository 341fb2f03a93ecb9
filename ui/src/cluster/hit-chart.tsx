import { type ReactNode, useMemo } from 'react';
import { createCountAxis } from '../charts/axes.ts';
import { Plot, type PointDescription } from '../charts/plot.tsx';
import type { PlotPoint } from '../charts/plot-cursor.ts';
import type { PlotData } from '../charts/plot-types.ts';
import { Badge, Card } from '../components/layout.tsx';
import { formatCount, formatDateTime, formatPercent, pluralize } from '../format.ts';
import type { TrafficPoint } from '../views.ts';

/** The axis of a longer period shows dates rather than times. */
const MAX_SPAN_WITH_TIMES_MS = 2 * 24 * 3600_000;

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
export function HitChart({ title, points, hits: hitSeries, misses: missSeries }: ChartProps): ReactNode {
  const data = useMemo(() => toPlotData(points, hitSeries, missSeries), [points, hitSeries, missSeries]);
  const hits = sumSeries(points, hitSeries);
  const misses = sumSeries(points, missSeries);
  const describe = ({ column }: PlotPoint): PointDescription => {
    const [hitCount = 0, missCount = 0] = data.series.map(({ values }) => values[column]);
    return {
      title: formatDateTime(points[column]?.at ?? 0),
      values: [hitCount, missCount].map(formatCount),
      notes: [describeHitRate(hitCount, missCount)],
    };
  };
  const legend = (
    <>
      <Badge tone="good">{pluralize(hits, 'hit')}</Badge>
      <Badge tone="warn">{pluralize(misses, 'miss', 'misses')}</Badge>
      <strong>{formatPercent(hits, hits + misses)}</strong>
    </>
  );
  return (
    <Card title={title} tools={legend}>
      {hits + misses > 0 ? (
        <Plot label={describeHitRate(hits, misses)} data={data} describe={describe} />
      ) : (
        <div className="plot state">No lookups in this period</div>
      )}
    </Card>
  );
}

function describeHitRate(hits: number, misses: number): string {
  const lookups = hits + misses;
  return lookups > 0 ? `${formatPercent(hits, lookups)} hit rate over ${pluralize(lookups, 'lookup')}` : 'No lookups';
}

function toPlotData(points: readonly TrafficPoint[], hits: string, misses: string): PlotData {
  const isShort = (points.at(-1)?.at ?? 0) - (points[0]?.at ?? 0) < MAX_SPAN_WITH_TIMES_MS;
  const format = new Intl.DateTimeFormat(
    undefined,
    isShort ? { timeStyle: 'short' } : { month: 'short', day: 'numeric' },
  );
  const getValues = (series: string): number[] => points.map(({ values }) => values[series] ?? 0);
  return {
    shape: 'bars',
    labels: points.map(({ at }) => format.format(at)),
    series: [
      { name: 'Hits', color: 'var(--plot-green)', values: getValues(hits) },
      { name: 'Misses', color: 'var(--plot-yellow)', values: getValues(misses) },
    ],
    axis: createCountAxis(Math.max(0, ...points.map(({ values }) => (values[hits] ?? 0) + (values[misses] ?? 0)))),
  };
}
