import { type ReactNode, useMemo } from 'react';
import { Plot, type PointDescription, SeriesKey } from '../charts/plot.tsx';
import type { PlotPoint } from '../charts/plot-cursor.ts';
import type { PlotData, PlotSeries } from '../charts/plot-types.ts';
import { Card } from '../components/layout.tsx';
import { capitalize, formatCount, pluralize } from '../format.ts';
import type { TrendFigures, Trends } from '../views.ts';
import { formatMetric, TREND_METRICS, type TrendMetric } from './metrics.ts';
import { formatGroupName, getBuildsUrl, getGroupStyle } from './selection.ts';

interface TrendSeries extends PlotSeries {
  readonly metric: TrendMetric;
  readonly points: readonly TrendFigures[];
  readonly group?: string;
}

interface TrendChartProps {
  title: string;
  /** Says what the chart measures. */
  tools: ReactNode;
  trends: Trends;
  metric: TrendMetric;
  /** A chart that is not split also draws this. */
  secondMetric?: TrendMetric;
}

/* A day's `date` is already in the report's time zone, so it is formatted as it is. */
const SHORT_DATE = new Intl.DateTimeFormat(undefined, { month: 'short', day: 'numeric', timeZone: 'UTC' });
const LONG_DATE = new Intl.DateTimeFormat(undefined, { dateStyle: 'full', timeZone: 'UTC' });

/** Draws one figure by day, with a line for each of the split's largest groups. Each point leads to its builds. */
export function TrendChart({ title, tools, trends, metric, secondMetric }: TrendChartProps): ReactNode {
  const data = useMemo(() => toPlotData(trends, metric, secondMetric), [trends, metric, secondMetric]);
  const hasValues = data.series.some(({ values }) => values.some((value) => value !== undefined));
  const hasFigure = metric.getValue(trends.total) !== undefined;
  return (
    <Card title={title} tools={tools}>
      {hasValues ? (
        <Plot label={`${title} by day`} data={data} describe={(point) => describePoint(trends, data.series, point)} />
      ) : (
        <div className="plot state">
          {hasFigure ? 'None of the largest groups has this figure' : capitalize(metric.explain(trends.total))}
        </div>
      )}
      {hasValues && (trends.split || secondMetric) && (
        <ul className="plot-legend">
          {data.series.map((series) => (
            <li key={series.name}>
              <SeriesKey series={series} />
              <span className="clip">{series.name}</span>
            </li>
          ))}
        </ul>
      )}
    </Card>
  );
}

function toPlotData(trends: Trends, first: TrendMetric, second?: TrendMetric): PlotData & { series: TrendSeries[] } {
  const { split, groups, days } = trends;
  const sources = split
    ? groups.flatMap(({ name, points }, rank) =>
        points
          ? { name: formatGroupName(split, name), ...getGroupStyle(rank), metric: first, points, group: name }
          : [],
      )
    : [first, second ?? []]
        .flat()
        .map((metric) => ({ name: metric.name, color: metric.color, metric, points: trends.points }));
  const series = sources.map((source) => ({
    ...source,
    values: source.points.map((figures, column) =>
      (days[column]?.to ?? 0) > trends.keptSince ? source.metric.getValue(figures) : undefined,
    ),
  }));
  return {
    shape: split ? 'lines' : first.shape,
    labels: days.map(({ date }) => SHORT_DATE.format(Date.parse(date))),
    series,
    axis: first.createAxis(Math.max(0, ...series.flatMap(({ values }) => values.map((value) => value ?? 0)))),
  };
}

function describePoint(trends: Trends, allSeries: readonly TrendSeries[], point: PlotPoint): PointDescription {
  const day = trends.days[point.column];
  const { metric, points, group } = allSeries[point.series] as TrendSeries;
  const figures = points[point.column];
  const title = LONG_DATE.format(Date.parse(day?.date ?? ''));
  if (!day || day.to <= trends.keptSince) return { title, values: [], notes: ["This day's figures are not kept."] };
  const values = allSeries.map((series) => formatMetric(series.metric, series.points[point.column]));
  if (!figures?.builds) return { title, values, notes: [`No ${trends.kind}s.`] };
  const state = metric === TREND_METRICS.failures && figures.failed > 0 ? 'failed' : undefined;
  return {
    title,
    values,
    notes: [`${capitalize(metric.explain(figures))}.`, describeLink(figures, trends.kind, state)],
    href: getBuildsUrl(trends, figures, { group, day, state }),
  };
}

function describeLink({ builds, failed, expired }: TrendFigures, noun: string, state: 'failed' | undefined): string {
  if (expired >= builds)
    return builds === 1 ? `The ${noun} has expired.` : `All ${pluralize(builds, noun)} have expired.`;
  if (expired === 0) return `Opens ${state ? pluralize(failed, `failed ${noun}`) : pluralize(builds, noun)}.`;
  const gone = `${formatCount(expired)} of ${pluralize(builds, noun)} ${expired === 1 ? 'has' : 'have'} expired.`;
  return `${gone} Opens ${state ? 'any failures among ' : ''}the rest.`;
}
