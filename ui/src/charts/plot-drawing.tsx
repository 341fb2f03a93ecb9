import type { ReactNode } from 'react';
import { Bar, CartesianGrid, ComposedChart, Line, XAxis, YAxis } from 'recharts';
import { PLOT_INSETS, type PlotData } from './plot-types.ts';

/** A line with more points than this has no dots. */
const MAX_DOTS = 45;
const TICK_STYLE = { fill: 'var(--muted)', fontSize: 11 };

/** Draws a plot. Only this file imports the chart library, and plot.tsx loads it when a page first needs it. */
export function PlotDrawing({ data: { labels, series, axis, shape } }: { data: PlotData }): ReactNode {
  const { top, right, bottom, left } = PLOT_INSETS;
  const rows = labels.map((_, column) => ({ column, ...series.map(({ values }) => values[column] ?? null) }));
  return (
    <ComposedChart
      responsive
      width="100%"
      height="100%"
      data={rows}
      margin={{ top, right, bottom: 0, left: 0 }}
      barCategoryGap="12%"
      accessibilityLayer={false}
    >
      <CartesianGrid vertical={false} stroke="var(--line)" />
      <XAxis
        dataKey="column"
        scale="band"
        height={bottom}
        tickFormatter={(column: number) => labels[column] ?? ''}
        tick={TICK_STYLE}
        tickLine={false}
        minTickGap={28}
        stroke="var(--line)"
      />
      <YAxis
        width={left}
        domain={[0, axis.ticks.at(-1) ?? 1]}
        ticks={axis.ticks}
        interval={0}
        tickFormatter={axis.format}
        tick={TICK_STYLE}
        tickLine={false}
        axisLine={false}
      />
      {series.map(({ name, color, dashes, values }, index) =>
        shape === 'bars' ? (
          <Bar key={name} dataKey={String(index)} stackId="all" fill={color} isAnimationActive={false} />
        ) : (
          <Line
            key={name}
            dataKey={String(index)}
            stroke={color}
            strokeWidth={1.75}
            strokeDasharray={dashes}
            dot={
              values.filter((value) => value !== undefined).length <= MAX_DOTS && {
                r: 3,
                fill: color,
                strokeWidth: 0,
              }
            }
            activeDot={false}
            connectNulls
            isAnimationActive={false}
          />
        ),
      )}
    </ComposedChart>
  );
}
