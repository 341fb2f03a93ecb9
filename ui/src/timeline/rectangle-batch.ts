/** What a rectangle is filled with. */
export type Paint = string | CanvasPattern;

/** Collects rectangles of one height, and fills them a paint at a time, because a change of paint is slow. */
export class RectangleBatch {
  readonly #height: number;
  /** For each paint, the left, top and width of each rectangle. */
  readonly #opaque = new Map<Paint, number[]>();
  readonly #dimmed = new Map<Paint, number[]>();

  constructor(height: number) {
    this.#height = height;
  }

  /** A rectangle that touches the last one of its paint is merged with it. */
  add(paint: Paint, isDimmed: boolean, left: number, top: number, width: number): void {
    if (width <= 0) return;
    const byPaint = isDimmed ? this.#dimmed : this.#opaque;
    const list = byPaint.get(paint);
    if (!list) {
      byPaint.set(paint, [left, top, width]);
      return;
    }
    const last = list.length - 3;
    const lastWidth = list[last + 2] as number;
    if (list[last + 1] === top && (list[last] as number) + lastWidth === left) list[last + 2] = lastWidth + width;
    else list.push(left, top, width);
  }

  fill(context: CanvasRenderingContext2D, dimmedOpacity: number): void {
    for (const byPaint of [this.#dimmed, this.#opaque]) {
      context.globalAlpha = byPaint === this.#dimmed ? dimmedOpacity : 1;
      for (const [paint, list] of byPaint) {
        context.fillStyle = paint;
        for (let at = 0; at < list.length; at += 3) {
          context.fillRect(list[at] as number, list[at + 1] as number, list[at + 2] as number, this.#height);
        }
      }
    }
  }
}
