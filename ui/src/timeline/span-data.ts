/** How one kind of span, or of a part of one, is named and drawn. */
export interface SpanStyle {
  readonly label: string;
  /** Any CSS colour. */
  readonly color: string;
  /** The style is hatched, because nothing was being done meanwhile. */
  readonly isWaiting?: boolean;
  /** Where several spans share a pixel, one with this style is the one that is drawn. */
  readonly isProminent?: boolean;
}

/** A part of a span. `style` is an index into `SpanData.styles`, and the offset is from the span's start. */
export interface SpanSegment {
  readonly style: number;
  readonly offsetMs: number;
  readonly durationMs: number;
}

/**
 * The spans of a chart, by column and in any order. A span is identified by its index. The chart lays the spans out
 * again whenever this object changes, so a caller should memoize it.
 */
export interface SpanData {
  readonly startMs: ArrayLike<number>;
  readonly durationMs: ArrayLike<number>;
  /** Each span's index into `styles`. */
  readonly style: ArrayLike<number>;
  /** Each span's index into `tracks`. */
  readonly track: ArrayLike<number>;
  /** The part of each span's duration that it spent waiting. The list of the longest spans shows that apart. */
  readonly waitMs?: ArrayLike<number>;
  /** The time that each span is known to have worked, which ranks that list. The default is its duration less its wait. */
  readonly busyMs?: ArrayLike<number>;
  /** The names of the tracks, from the top. One that has no spans is left out. */
  readonly tracks: readonly string[];
  readonly styles: readonly SpanStyle[];
  /** The time axis reaches at least this far. */
  readonly endMs?: number;
  getLabel(span: number): string;
  /** Returns a span's parts in order. If it has any, a time that none covers is drawn as a thin line. */
  getSegments?(span: number): readonly SpanSegment[];
  /** Returns a sentence to show with the span's times. */
  getNote?(span: number): string | undefined;
  /** Returns the address of the page about a span, which must come from urls.ts. */
  getLink?(span: number): string | undefined;
  /** Returns a name for the address that stays the same when more spans arrive. The default is the index. */
  getKey?(span: number): string;
}

/** These colours suit both themes. */
export const SPAN_COLORS = {
  green: '#3aa868',
  blue: '#4d8bea',
  red: '#e0505a',
  amber: '#e5a52e',
  teal: '#22b3b8',
  purple: '#a06fe0',
  pink: '#df6bb0',
  grey: '#948e86',
};

export function getSpanEnd({ startMs, durationMs }: SpanData, span: number): number {
  return (startMs[span] as number) + (durationMs[span] as number);
}

export function getSpanStyle({ styles, style }: SpanData, span: number): SpanStyle {
  return styles[style[span] as number] as SpanStyle;
}

export function getSpanKey(spans: SpanData, span: number): string {
  return spans.getKey?.(span) ?? String(span);
}

export function findSpanByKey(spans: SpanData, key: string): number | undefined {
  if (key === '') return undefined;
  for (let span = 0; span < spans.startMs.length; span++) if (getSpanKey(spans, span) === key) return span;
  return undefined;
}

/** Returns a 1 for each span whose label or style contains every word of the search, or undefined if it has no words. */
export function matchSpans(spans: SpanData, search: string): Uint8Array | undefined {
  const words = search.toLowerCase().split(/\s+/).filter(Boolean);
  if (words.length === 0) return undefined;
  return new Uint8Array(spans.startMs.length).map((_, span) => {
    const text = `${spans.getLabel(span)} ${getSpanStyle(spans, span).label}`.toLowerCase();
    return Number(words.every((word) => text.includes(word)));
  });
}
