import { createCountAxis, createDurationAxis, createPercentAxis } from '../charts/axes.ts';
import type { PlotAxis, PlotData } from '../charts/plot-types.ts';
import { formatCount, formatElapsed, pluralize } from '../format.ts';
import type { TrendFigures } from '../views.ts';

/** One figure of a set of builds, and how to show it. */
export interface TrendMetric {
  readonly name: string;
  /** Returns undefined if none of the builds has the figure. */
  readonly getValue: (figures: TrendFigures) => number | undefined;
  readonly format: (value: number) => string;
  /** Says what the value was computed from or, if there is none, why not. */
  readonly explain: (figures: TrendFigures) => string;
  readonly createAxis: (max: number) => PlotAxis;
  /** The shape and the colour of the chart when it is not split. */
  readonly shape: PlotData['shape'];
  readonly color: string;
}

const HOUR = 3600_000;
const NOT_RECORDED = 'not recorded by older versions of Kiln';

const toPercent = (part: number, whole: number): number | undefined => (whole > 0 ? (100 * part) / whole : undefined);

/** Only none is shown as 0%, and only all as 100%. */
function formatRate(percent: number): string {
  if (percent > 0 && percent < 0.1) return '<0.1%';
  return `${Math.floor(percent * 10 + 1e-9) / 10}%`;
}

/** A sum of machine time is given in hours, because days would suggest the calendar. */
function formatTime(ms: number): string {
  return ms >= 24 * HOUR ? `${formatCount(Math.round(ms / HOUR))} h` : formatElapsed(ms);
}

function describeCoverage({ builds, timedBuilds }: TrendFigures): string {
  return timedBuilds < builds ? `, in the ${formatCount(timedBuilds)} of ${formatCount(builds)} that recorded it` : '';
}

const DURATION = {
  format: formatTime,
  explain: ({ succeeded, failed }: TrendFigures) =>
    succeeded + failed > 0
      ? `of ${formatCount(succeeded + failed)} that succeeded or failed`
      : 'none succeeded or failed',
  createAxis: createDurationAxis,
  shape: 'lines',
} as const;

export const TREND_METRICS = {
  builds: {
    name: 'Builds',
    getValue: ({ builds }) => builds,
    format: formatCount,
    explain: ({ builds, succeeded, failed, cancelled }) =>
      Object.entries({ succeeded, failed, cancelled, 'with no outcome': builds - succeeded - failed - cancelled })
        .flatMap(([name, count]) => (count > 0 ? `${formatCount(count)} ${name}` : []))
        .join(', '),
    createAxis: createCountAxis,
    shape: 'bars',
    color: 'var(--plot-blue)',
  },
  median: { ...DURATION, name: 'Median', getValue: ({ medianMs }) => medianMs, color: 'var(--plot-blue)' },
  p95: { ...DURATION, name: '95th percentile', getValue: ({ p95Ms }) => p95Ms, color: 'var(--plot-purple)' },
  hitRate: {
    name: 'Hit rate',
    getValue: ({ hits, misses }) => toPercent(hits, hits + misses),
    format: formatRate,
    explain: ({ hits, misses }) => (hits + misses > 0 ? `of ${pluralize(hits + misses, 'lookup')}` : 'no lookups'),
    createAxis: () => createPercentAxis(100),
    shape: 'lines',
    color: 'var(--plot-green)',
  },
  failures: {
    name: 'Failures',
    getValue: ({ succeeded, failed }) => toPercent(failed, succeeded + failed),
    format: formatRate,
    explain: (figures) =>
      (figures.succeeded + figures.failed > 0 ? `${formatCount(figures.failed)} ` : '') + DURATION.explain(figures),
    createAxis: createPercentAxis,
    shape: 'lines',
    color: 'var(--plot-red)',
  },
  queueTime: {
    name: 'Queue time',
    getValue: ({ executions, queuedMs = 0 }) => (executions ? queuedMs / executions : undefined),
    format: formatTime,
    explain(figures) {
      if (figures.executions === undefined) return NOT_RECORDED;
      if (figures.executions === 0) return `no remote executions${describeCoverage(figures)}`;
      return `mean of ${pluralize(figures.executions, 'remote execution')}${describeCoverage(figures)}`;
    },
    createAxis: createDurationAxis,
    shape: 'lines',
    color: 'var(--plot-yellow)',
  },
  timeSaved: {
    name: 'Time saved',
    getValue: ({ savedMs }) => savedMs,
    format: formatTime,
    explain: (figures) => (figures.savedMs === undefined ? NOT_RECORDED : `by cache hits${describeCoverage(figures)}`),
    createAxis: createDurationAxis,
    shape: 'bars',
    color: 'var(--plot-green)',
  },
} satisfies Record<string, TrendMetric>;

export function formatMetric({ getValue, format }: TrendMetric, figures: TrendFigures | undefined): string {
  const value = figures && getValue(figures);
  return value === undefined ? '–' : format(value);
}
