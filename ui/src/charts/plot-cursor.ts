import type { PlotData } from './plot-types.ts';

/** One value of a plot, by the indexes of its column and its series. */
export interface PlotPoint {
  readonly column: number;
  readonly series: number;
}

/** Returns a point's height as a fraction of the plot's. For a stacked bar, that is the height of its top. */
export function getPointHeight({ series, axis, shape }: PlotData, point: PlotPoint): number {
  const stack = series.slice(shape === 'bars' ? 0 : point.series, point.series + 1);
  return stack.reduce((sum, { values }) => sum + (values[point.column] ?? 0), 0) / (axis.ticks.at(-1) ?? 1);
}

/** Returns the point nearest to a position, which is given as fractions of the plot from its bottom left corner. */
export function findNearestPoint(data: PlotData, x: number, y: number): PlotPoint {
  const column = Math.max(0, Math.min(data.labels.length - 1, Math.floor(x * data.labels.length)));
  const points = data.series.flatMap(({ values }, series) => (values[column] === undefined ? [] : { column, series }));
  const getDistance = (point: PlotPoint): number => Math.abs(getPointHeight(data, point) - y);
  const nearest =
    data.shape === 'bars'
      ? (points.find((point) => getPointHeight(data, point) >= y) ?? points.at(-1))
      : points.toSorted((a, b) => getDistance(a) - getDistance(b))[0];
  return nearest ?? { column, series: 0 };
}

/** Returns the newest point that has a value. The keyboard starts there. */
export function findLastPoint({ labels, series }: PlotData): PlotPoint {
  const column = labels.findLastIndex((_, index) => series.some(({ values }) => values[index]));
  if (column < 0) return { column: labels.length - 1, series: 0 };
  return { column, series: series.findIndex(({ values }) => values[column]) };
}

/** Returns the point that a key moves to, or undefined if the key does not move. */
export function movePoint(data: PlotData, { column, series }: PlotPoint, key: string): PlotPoint | undefined {
  const last = data.labels.length - 1;
  const count = data.series.length;
  const moves: Record<string, PlotPoint> = {
    ArrowLeft: { column: Math.max(0, column - 1), series },
    ArrowRight: { column: Math.min(last, column + 1), series },
    Home: { column: 0, series },
    End: { column: last, series },
    ArrowUp: { column, series: (series + count - 1) % count },
    ArrowDown: { column, series: (series + 1) % count },
  };
  return moves[key];
}
