import { AXIS_HEIGHT, getSpanTop, getTrackTop, type Scene, TRACK_HEADING_HEIGHT } from './scene.ts';
import { getSpanEnd } from './span-data.ts';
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
const MIN_LABEL_WIDTH = 36;
const MIN_LABEL_HEIGHT = 14;
const LABEL_PADDING = 5;
const MIN_CHARACTER_WIDTH = 4;
const TICK_SPACING = 110;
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
  /** Neighbouring columns that look the same are collected here, and then filled as one rectangle. */
  readonly #run = { left: 0, right: 0, style: 0, opacity: 1 };

  constructor(context: CanvasRenderingContext2D, scene: Scene, palette: Palette, viewport: Viewport) {
    this.#context = context;
    this.#scene = scene;
    this.#palette = palette;
    this.#viewport = viewport;
    this.#pixelsPerMs = viewport.width / (scene.range.end - scene.range.start);
    this.#barHeight = scene.laneHeight - (scene.laneHeight > MIN_LABEL_HEIGHT ? 2 : 1);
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
    context.font = `11.5px ${this.#palette.fontFamily}`;
    const end = Math.min(laneCount, (height - top) / laneHeight);
    for (let lane = Math.max(0, Math.floor(-top / laneHeight)); lane < end; lane++) {
      this.#drawLane(firstLane + lane, top + lane * laneHeight);
    }
    context.globalAlpha = 1;
  }

  /** Each step draws one span that is wider than a column, or skips all of the thin spans that start in one column. */
  #drawLane(lane: number, y: number): void {
    const { spans, layout, range, prominentCounts } = this.#scene;
    const { byLane, ends, laneStarts } = layout;
    const laneEnd = laneStarts[lane + 1] as number;
    const columnMs = COLUMN_WIDTH / this.#pixelsPerMs;
    // The edge of the previous column. A column that a prominent span has taken is not painted over.
    let paintedTo = 0;
    let position = findFirstAbove(ends, range.start - columnMs, laneStarts[lane] as number, laneEnd);
    while (position < laneEnd) {
      const span = byLane[position] as number;
      const start = spans.startMs[span] as number;
      if (start > range.end) break;
      if ((ends[position] as number) - start > columnMs) {
        this.#flushRun(y);
        this.#drawSpan(span, y, paintedTo);
        position++;
        continue;
      }
      const after = findFirstAbove(ends, start + columnMs, position + 1, laneEnd);
      const left = Math.max(paintedTo, Math.min(Math.floor(this.#toX(start)), this.#viewport.width - COLUMN_WIDTH));
      paintedTo = Math.max(left + 1, Math.floor(this.#toX(start)) + COLUMN_WIDTH);
      this.#addColumn(byLane[pickPosition(prominentCounts, position, after)] as number, left, paintedTo, y);
      position = after;
    }
    this.#flushRun(y);
  }

  #addColumn(span: number, left: number, right: number, y: number): void {
    const run = this.#run;
    const style = this.#scene.spans.style[span] as number;
    const opacity = this.#getOpacity(span);
    if (left > run.right || style !== run.style || opacity !== run.opacity) this.#flushRun(y);
    if (run.right === run.left) run.left = left;
    run.right = right;
    run.style = style;
    run.opacity = opacity;
  }

  #flushRun(y: number): void {
    const run = this.#run;
    if (run.right === run.left) return;
    this.#context.globalAlpha = run.opacity;
    this.#fill(this.#getPaint(run.style).solid, run.left, y, run.right - run.left, this.#barHeight);
    run.left = run.right;
  }

  #drawSpan(span: number, y: number, minLeft: number): void {
    const { spans } = this.#scene;
    const height = this.#barHeight;
    const start = spans.startMs[span] as number;
    const left = Math.max(minLeft, this.#toClippedX(start));
    const width = Math.max(0, this.#toClippedX(getSpanEnd(spans, span)) - left);
    const { solid, fill } = this.#getPaint(spans.style[span] as number);
    this.#context.globalAlpha = this.#getOpacity(span);
    if (width < MIN_DETAILED_WIDTH && start >= this.#scene.range.start) {
      this.#fill(solid, left, y, width, height);
      return;
    }
    const segments = spans.getSegments?.(span) ?? [];
    if (segments.length === 0) this.#fill(fill, left, y, width, height);
    else this.#fill(solid, left, y + height - 1, width, 1);
    for (const { style, offsetMs, durationMs } of segments) {
      const from = Math.max(left, this.#toClippedX(start + offsetMs));
      const to = this.#toClippedX(start + offsetMs + durationMs);
      if (to > from) this.#fill(this.#getPaint(style).fill, from, y, to - from, height);
    }
    if (start >= this.#scene.range.start) this.#fill(solid, left, y, 2, height);
    if (width >= MIN_LABEL_WIDTH && height >= MIN_LABEL_HEIGHT) this.#drawLabel(spans.getLabel(span), left, y, width);
  }

  #drawLabel(label: string, left: number, y: number, width: number): void {
    const context = this.#context;
    const room = width - 2 * LABEL_PADDING;
    let text = label.slice(0, Math.ceil(room / MIN_CHARACTER_WIDTH));
    const { width: needed } = context.measureText(text);
    if (needed > room || text !== label) {
      text = `${text.slice(0, Math.max(1, Math.floor(text.length * Math.min(1, room / needed)) - 2))}…`;
    }
    context.fillStyle = this.#palette.text;
    context.fillText(text, left + LABEL_PADDING + 1, y + this.#barHeight / 2 + 0.5, room);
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

  #fill(paint: StylePaint['fill'], x: number, y: number, width: number, height: number): void {
    this.#context.fillStyle = paint;
    this.#context.fillRect(x, y, width, height);
  }

  #getPaint(style: number): StylePaint {
    // The palette may be one render behind the styles.
    return this.#palette.styles[style] ?? { solid: this.#palette.muted, fill: this.#palette.line };
  }

  #getOpacity(span: number): number {
    return this.#scene.matches?.[span] === 0 ? UNMATCHED_OPACITY : 1;
  }

  #toX(ms: number): number {
    return (ms - this.#scene.range.start) * this.#pixelsPerMs;
  }

  #toClippedX(ms: number): number {
    return Math.max(0, Math.min(this.#viewport.width, Math.round(this.#toX(ms))));
  }
}
