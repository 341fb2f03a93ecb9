import { RectangleBatch } from './rectangle-batch.ts';
import { AXIS_HEIGHT, getSpanTop, getTrackTop, type Scene, TRACK_HEADING_HEIGHT } from './scene.ts';
import { getSpanEnd, getSpanStyle } from './span-data.ts';
import { findFirstAbove, pickPosition } from './span-layout.ts';
import { listTicks } from './time-axis.ts';
import type { Palette, StylePaint } from './use-palette.ts';

/** The visible part of the scrolled content, in CSS pixels. */
export interface Viewport {
  readonly width: number;
  readonly height: number;
  readonly scrollTop: number;
}

/** Spans that are thinner than this are drawn together, as one column of this width. */
const COLUMN_WIDTH = 2;
/** A span that is thinner than this is drawn in one solid colour. */
const MIN_DETAILED_WIDTH = 6;
const MIN_LABEL_WIDTH = 44;
const MIN_LABEL_HEIGHT = 14;
const LABEL_PADDING = 5;
const MIN_CHARACTER_WIDTH = 4;
const TYPICAL_CHARACTER_WIDTH = 6;
const TICK_SPACING = 90;
const UNMATCHED_OPACITY = 0.18;

/** Draws a scene. The work depends on the number of pixels in the viewport, and hardly on the number of spans. */
export function drawScene(context: CanvasRenderingContext2D, scene: Scene, palette: Palette, viewport: Viewport): void {
  new ScenePainter(context, scene, palette, viewport).draw();
}

class ScenePainter {
  readonly #context: CanvasRenderingContext2D;
  readonly #scene: Scene;
  readonly #palette: Palette;
  readonly #viewport: Viewport;
  readonly #pixelsPerMs: number;
  readonly #barHeight: number;
  /** These are the layers of the spans, from the lowest. Marks are the solid edges and thin spans. */
  readonly #baselines = new RectangleBatch(1);
  readonly #bars: RectangleBatch;
  readonly #marks: RectangleBatch;
  readonly #labels: { span: number; left: number; y: number; width: number }[] = [];

  constructor(context: CanvasRenderingContext2D, scene: Scene, palette: Palette, viewport: Viewport) {
    this.#context = context;
    this.#scene = scene;
    this.#palette = palette;
    this.#viewport = viewport;
    this.#pixelsPerMs = viewport.width / (scene.range.end - scene.range.start);
    this.#barHeight = scene.laneHeight - (scene.laneHeight > MIN_LABEL_HEIGHT ? 2 : 1);
    this.#bars = new RectangleBatch(this.#barHeight);
    this.#marks = new RectangleBatch(this.#barHeight);
  }

  draw(): void {
    const context = this.#context;
    const { surface, line, muted, fontFamily } = this.#palette;
    const { width, height } = this.#viewport;
    const ticks = listTicks(this.#scene.range, width / TICK_SPACING);
    context.textBaseline = 'middle';
    this.#fill(surface, 0, 0, width, height);
    for (const { ms } of ticks) this.#fill(line, Math.round(this.#toX(ms)), 0, 1, height);
    for (let track = 0; track < this.#scene.layout.tracks.length; track++) this.#drawTrack(track);
    for (const layer of [this.#baselines, this.#bars, this.#marks]) layer.fill(context, UNMATCHED_OPACITY);
    this.#drawLabels();
    this.#drawSelection();
    // The axis is drawn last, because the lanes scroll beneath it.
    this.#fill(surface, 0, 0, width, AXIS_HEIGHT);
    this.#fill(line, 0, AXIS_HEIGHT - 1, width, 1);
    context.font = `11px ${fontFamily}`;
    for (const { ms, label } of ticks) {
      const x = Math.round(this.#toX(ms));
      this.#fill(line, x, 0, 1, AXIS_HEIGHT);
      context.fillStyle = muted;
      if (x + 5 + context.measureText(label).width <= width) context.fillText(label, x + 5, AXIS_HEIGHT / 2);
    }
  }

  #drawTrack(index: number): void {
    const context = this.#context;
    const { laneHeight, layout } = this.#scene;
    const { name = '', firstLane = 0, laneCount = 0 } = layout.tracks[index] ?? {};
    const { height, scrollTop } = this.#viewport;
    const top = getTrackTop(this.#scene, index) - scrollTop;
    if (top - TRACK_HEADING_HEIGHT > height || top + laneCount * laneHeight < 0) return;
    context.font = `600 12px ${this.#palette.fontFamily}`;
    context.fillStyle = this.#palette.muted;
    context.fillText(name, LABEL_PADDING, top - TRACK_HEADING_HEIGHT / 2 + 2);
    const end = Math.min(laneCount, (height - top) / laneHeight);
    for (let lane = Math.max(0, Math.floor(-top / laneHeight)); lane < end; lane++) {
      this.#addLane(firstLane + lane, top + lane * laneHeight);
    }
  }

  /** Each step adds one span that is wider than a column, or skips all of the thin spans that start in one column. */
  #addLane(lane: number, y: number): void {
    const { spans, layout, range, prominentCounts } = this.#scene;
    const { byLane, ends, laneStarts } = layout;
    const laneEnd = laneStarts[lane + 1] as number;
    const columnMs = COLUMN_WIDTH / this.#pixelsPerMs;
    // This is the right edge of the previous column, which may stand for a prominent span and must not be covered.
    let paintedTo = 0;
    let position = findFirstAbove(ends, range.start - columnMs, laneStarts[lane] as number, laneEnd);
    while (position < laneEnd) {
      const span = byLane[position] as number;
      const start = spans.startMs[span] as number;
      if (start > range.end) break;
      if ((ends[position] as number) - start > columnMs) {
        this.#addSpan(span, y, paintedTo);
        position++;
        continue;
      }
      const after = findFirstAbove(ends, start + columnMs, position + 1, laneEnd);
      const x = Math.min(Math.floor(this.#toX(start)), this.#viewport.width - COLUMN_WIDTH);
      const left = Math.max(paintedTo, x);
      paintedTo = Math.max(left + 1, x + COLUMN_WIDTH);
      this.#addThinSpan(byLane[pickPosition(prominentCounts, position, after)] as number, left, y, paintedTo - left);
      position = after;
    }
  }

  /** A thin span has one colour, which is that of waiting if it mostly waited. */
  #addThinSpan(span: number, left: number, y: number, width: number): void {
    const { spans, matches } = this.#scene;
    const mostlyWaited = 2 * (spans.waitMs?.[span] ?? 0) > (spans.durationMs[span] as number);
    const isWaiting = mostlyWaited && !matches && !getSpanStyle(spans, span).isProminent;
    const paint = isWaiting ? this.#palette.waiting : this.#getPaint(spans.style[span] as number).solid;
    this.#marks.add(paint, this.#isDimmed(span), left, y, width);
  }

  #addSpan(span: number, y: number, minLeft: number): void {
    const { spans, range } = this.#scene;
    const start = spans.startMs[span] as number;
    const left = Math.max(minLeft, this.#toClippedX(start));
    const width = this.#toClippedX(getSpanEnd(spans, span)) - left;
    const startsInView = start >= range.start;
    if (width < MIN_DETAILED_WIDTH && startsInView) {
      this.#addThinSpan(span, left, y, width);
      return;
    }
    const { solid, fill } = this.#getPaint(spans.style[span] as number);
    const isDimmed = this.#isDimmed(span);
    const segments = spans.getSegments?.(span) ?? [];
    if (segments.length === 0) this.#bars.add(fill, isDimmed, left, y, width);
    else if (width >= MIN_LABEL_WIDTH) this.#baselines.add(solid, isDimmed, left, y + this.#barHeight - 1, width);
    for (const { style, offsetMs, durationMs } of segments) {
      const from = Math.max(left, this.#toClippedX(start + offsetMs));
      const to = this.#toClippedX(start + offsetMs + durationMs);
      this.#bars.add(this.#getPaint(style).fill, isDimmed, from, y, to - from);
    }
    if (startsInView) this.#marks.add(solid, isDimmed, left, y, width < MIN_LABEL_WIDTH ? 1 : 2);
    if (width >= MIN_LABEL_WIDTH && this.#barHeight >= MIN_LABEL_HEIGHT) this.#labels.push({ span, left, y, width });
  }

  #drawLabels(): void {
    const context = this.#context;
    context.font = `11.5px ${this.#palette.fontFamily}`;
    context.fillStyle = this.#palette.text;
    for (const { span, left, y, width } of this.#labels) {
      const room = width - 2 * LABEL_PADDING;
      const whole = this.#scene.spans.getLabel(span);
      // Neighbouring targets often share their package, so that is dropped first.
      const label = whole.length * TYPICAL_CHARACTER_WIDTH > room ? whole.replace(/^[@/][^\s:]*:/, ':') : whole;
      let text = label.slice(0, Math.ceil(room / MIN_CHARACTER_WIDTH));
      const { width: needed } = context.measureText(text);
      if (needed > room || text !== label) {
        text = `${text.slice(0, Math.max(1, Math.floor(text.length * Math.min(1, room / needed)) - 2))}…`;
      }
      context.globalAlpha = this.#isDimmed(span) ? UNMATCHED_OPACITY : 1;
      context.fillText(text, left + LABEL_PADDING + 1, y + this.#barHeight / 2 + 0.5, room);
    }
    context.globalAlpha = 1;
  }

  #drawSelection(): void {
    const { spans, selected, range } = this.#scene;
    if (selected === undefined) return;
    const start = spans.startMs[selected] as number;
    const end = getSpanEnd(spans, selected);
    if (end < range.start || start > range.end) return;
    const left = this.#toClippedX(start);
    const y = getSpanTop(this.#scene, selected) - this.#viewport.scrollTop;
    this.#context.strokeStyle = this.#palette.accent;
    this.#context.lineWidth = 2;
    this.#context.strokeRect(left - 1, y - 1, Math.max(2, this.#toClippedX(end) - left) + 2, this.#barHeight + 2);
  }

  #fill(paint: string, x: number, y: number, width: number, height: number): void {
    this.#context.fillStyle = paint;
    this.#context.fillRect(x, y, width, height);
  }

  #getPaint(style: number): StylePaint {
    // The palette may be one render behind the styles.
    return this.#palette.styles[style] ?? { solid: this.#palette.muted, fill: this.#palette.line };
  }

  #isDimmed(span: number): boolean {
    return this.#scene.matches?.[span] === 0;
  }

  #toX(ms: number): number {
    return (ms - this.#scene.range.start) * this.#pixelsPerMs;
  }

  #toClippedX(ms: number): number {
    return Math.max(0, Math.min(this.#viewport.width, Math.round(this.#toX(ms))));
  }
}
