/** A period on a chart's time axis, in milliseconds. */
export interface TimeRange {
  readonly start: number;
  readonly end: number;
}

const MIN_LENGTH_MS = 0.05;

/** Moves a range inside the bounds, and keeps its length if that fits. */
export function clampRange({ start, end }: TimeRange, bounds: TimeRange): TimeRange {
  if (end - start >= bounds.end - bounds.start) return bounds;
  const length = Math.max(MIN_LENGTH_MS, end - start);
  const clamped = Math.max(bounds.start, Math.min(start, bounds.end - length));
  return { start: clamped, end: clamped + length };
}

/** Magnifies a range by `factor`. The time at `anchor`, which is a fraction of the range, stays where it is. */
export function zoomRange({ start, end }: TimeRange, factor: number, anchor = 0.5): TimeRange {
  const length = Math.max(MIN_LENGTH_MS, (end - start) / factor);
  const zoomed = start + anchor * (end - start - length);
  return { start: zoomed, end: zoomed + length };
}

/** Moves a range later by a fraction of its length. */
export function panRange({ start, end }: TimeRange, fraction: number): TimeRange {
  const shift = fraction * (end - start);
  return { start: start + shift, end: end + shift };
}

/** Formats a range for the address, as `START_END`, precisely enough to restore it to within a pixel. */
export function formatRange({ start, end }: TimeRange): string {
  const decimals = Math.max(0, 4 - Math.floor(Math.log10(end - start)));
  return `${Number(start.toFixed(decimals))}_${Number(end.toFixed(decimals))}`;
}

/** Returns undefined for any text that is not a range. */
export function parseRange(text: string): TimeRange | undefined {
  const [start = Number.NaN, end = Number.NaN] = text.split('_').map(Number);
  return Number.isFinite(end - start) && start < end ? { start, end } : undefined;
}
