/* What a plot is given. This file does not import the chart library, so pages may import it without loading that. */

export interface PlotSeries {
  readonly name: string;
  /** A CSS colour. */
  readonly color: string;
  /** One value for each of the plot's labels, or undefined where there is none. */
  readonly values: readonly (number | undefined)[];
  /** An SVG dash pattern, which tells lines apart without their colours. */
  readonly dashes?: string;
}

/** A vertical axis that starts at 0. */
export interface PlotAxis {
  /** These ascend, and the last is the top of the plot. */
  readonly ticks: number[];
  readonly format: (value: number) => string;
}

export interface PlotData {
  /** The name of each column on the horizontal axis. */
  readonly labels: readonly string[];
  readonly series: readonly PlotSeries[];
  readonly axis: PlotAxis;
  /** Bars are stacked, with the first series at the bottom. */
  readonly shape: 'lines' | 'bars';
}

/** The space around the plotted area, in pixels. It is fixed, so that a pointer's position can be mapped to a point. */
export const PLOT_INSETS = { top: 12, right: 24, bottom: 26, left: 62 };
