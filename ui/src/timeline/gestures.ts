import { panRange, zoomRange } from './time-range.ts';
import type { RangeChanger } from './use-time-range.ts';

/** A point in the chart's viewport, in CSS pixels. */
export interface ChartPoint {
  readonly x: number;
  readonly y: number;
}

export interface GestureHandlers {
  readonly changeRange: RangeChanger;
  /** Called with no point when the pointer leaves, or begins to drag. */
  readonly onHover: (point?: ChartPoint) => void;
  readonly onClick: (point: ChartPoint) => void;
  readonly onDoubleClick: (point: ChartPoint) => void;
}

/** A press that moves less than this is a click. */
const DRAG_THRESHOLD = 4;
const WHEEL_LINE_HEIGHT = 16;
const ZOOM_PER_WHEEL_PIXEL = 0.01;
/** A pinch on a touchpad sends many small steps, and a mouse wheel a few that are far larger. */
const MAX_WHEEL_STEP = 40;

/**
 * Turns the wheel, drags and pinches on a canvas into changes of the range, until `signal` aborts. A plain vertical wheel
 * is left to scroll the lanes and the page. `scroller` is the element that scrolls the lanes.
 */
export function trackGestures(
  canvas: HTMLElement,
  scroller: HTMLElement,
  { changeRange, onHover, onClick, onDoubleClick }: GestureHandlers,
  signal: AbortSignal,
): void {
  const pressed = new Map<number, ChartPoint>();
  let isDragging = false;
  const locate = ({ clientX, clientY }: MouseEvent): ChartPoint => {
    const { left, top } = canvas.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  };
  const pan = (pixels: number): void => {
    const fraction = pixels / canvas.clientWidth;
    changeRange((range) => panRange(range, fraction));
  };
  const zoom = (factor: number, x: number): void => {
    const anchor = x / canvas.clientWidth;
    changeRange((range) => zoomRange(range, factor, anchor));
  };
  const listen = <Name extends keyof HTMLElementEventMap>(
    name: Name,
    listener: (event: HTMLElementEventMap[Name]) => void,
  ): void => canvas.addEventListener(name, listener, { signal, passive: false });

  listen('wheel', (event) => {
    const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : WHEEL_LINE_HEIGHT;
    onHover();
    // Browsers report a pinch on a touchpad as a wheel with Ctrl held.
    if (event.ctrlKey || event.metaKey) {
      const step = Math.max(-MAX_WHEEL_STEP, Math.min(MAX_WHEEL_STEP, event.deltaY * unit));
      zoom(Math.exp(-step * ZOOM_PER_WHEEL_PIXEL), locate(event).x);
    } else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) pan(event.deltaX * unit);
    else if (event.shiftKey) pan(event.deltaY * unit);
    else return;
    event.preventDefault();
  });

  listen('pointerdown', (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, locate(event));
    isDragging = pressed.size > 1;
  });

  listen('pointermove', (event) => {
    const to = locate(event);
    const from = pressed.get(event.pointerId);
    if (!from) return onHover(to);
    isDragging ||= Math.hypot(to.x - from.x, to.y - from.y) >= DRAG_THRESHOLD;
    if (!isDragging) return;
    onHover();
    pressed.set(event.pointerId, to);
    const [, other] = [...pressed].find(([id]) => id !== event.pointerId) ?? [];
    if (other) {
      // Each finger moves in its own event, so the time under the other one stays where it is.
      const measure = ({ x, y }: ChartPoint): number => Math.max(1, Math.hypot(x - other.x, y - other.y));
      return zoom(measure(to) / measure(from), other.x);
    }
    pan(from.x - to.x);
    // The browser scrolls for a finger by itself.
    if (event.pointerType === 'mouse') scroller.scrollTop += from.y - to.y;
  });

  listen('pointerup', (event) => {
    if (pressed.delete(event.pointerId) && !isDragging) onClick(locate(event));
  });
  listen('pointercancel', (event) => pressed.delete(event.pointerId));
  listen('pointerleave', () => onHover());
  listen('dblclick', (event) => onDoubleClick(locate(event)));
}
