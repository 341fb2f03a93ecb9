import {
  type KeyboardEvent,
  type ReactNode,
  useEffect,
  useEffectEvent,
  useLayoutEffect,
  useRef,
  useState,
} from 'react';
import { drawScene } from './draw-scene.ts';
import { type ChartPoint, trackGestures } from './gestures.ts';
import { AXIS_HEIGHT, findSpanAt, getContentHeight, getSpanTop, type Scene } from './scene.ts';
import { SpanDetails } from './span-details.tsx';
import { usePalette } from './use-palette.ts';
import type { RangeChanger } from './use-time-range.ts';

interface SpanCanvasProps {
  label: string;
  /** The id of the element that explains the keys. */
  helpId: string;
  scene: Scene;
  changeRange: RangeChanger;
  onSelect: (span: number | undefined) => void;
  onOpen: (span: number) => void;
  onKeyDown: (event: KeyboardEvent) => void;
}

const TOOLTIP_GAP = 14;

/** Draws a scene on a canvas that is only as large as the viewport, and stays in place while the lanes scroll. */
export function SpanCanvas({ label, helpId, scene, onKeyDown, ...handlers }: SpanCanvasProps): ReactNode {
  const scroller = useRef<HTMLDivElement>(null);
  const canvas = useRef<HTMLCanvasElement>(null);
  const palette = usePalette(scroller, scene.spans.styles);
  const [size, setSize] = useState({ width: 0, height: 0, ratio: 1 });
  const [scrollTop, setScrollTop] = useState(0);
  const [pointer, setPointer] = useState<ChartPoint>();
  const { width, height, ratio } = size;

  const findSpan = (point: ChartPoint | undefined): number | undefined =>
    point && point.y > AXIS_HEIGHT ? findSpanAt(scene, { x: point.x, y: point.y + scrollTop, width }) : undefined;
  const changeRange = useEffectEvent<RangeChanger>((change) => handlers.changeRange(change));
  const onClick = useEffectEvent((point: ChartPoint) => handlers.onSelect(findSpan(point)));
  const onDoubleClick = useEffectEvent((point: ChartPoint) => {
    const span = findSpan(point);
    if (span !== undefined) handlers.onOpen(span);
  });
  useEffect(() => {
    if (!canvas.current || !scroller.current) return undefined;
    const stop = new AbortController();
    const gestures = { changeRange, onClick, onDoubleClick, onHover: setPointer };
    trackGestures(canvas.current, scroller.current, gestures, stop.signal);
    return () => stop.abort();
  }, []);

  useLayoutEffect(() => {
    const element = scroller.current;
    if (!element) return undefined;
    const measure = (): void =>
      setSize({ width: element.clientWidth, height: element.clientHeight, ratio: devicePixelRatio });
    const observer = new ResizeObserver(measure);
    // The ratio changes when the page is zoomed, or its window moves to another screen.
    const resolution = matchMedia(`(resolution: ${ratio}dppx)`);
    observer.observe(element);
    resolution.addEventListener('change', measure);
    return () => {
      observer.disconnect();
      resolution.removeEventListener('change', measure);
    };
  }, [ratio]);

  useLayoutEffect(() => {
    const context = canvas.current?.getContext('2d');
    if (!context || !palette || width === 0) return;
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    drawScene(context, scene, palette, { width, height, scrollTop });
  }, [scene, palette, width, height, ratio, scrollTop]);

  const selectedTop = scene.selected === undefined ? undefined : getSpanTop(scene, scene.selected);
  useEffect(() => {
    const element = scroller.current;
    if (!element || selectedTop === undefined) return;
    const y = selectedTop - element.scrollTop;
    if (y < AXIS_HEIGHT / 2 || y > element.clientHeight - 4) element.scrollTop = selectedTop - element.clientHeight / 2;
  }, [selectedTop]);

  const hovered = findSpan(pointer);
  return (
    <div className="span-frame">
      <div
        ref={scroller}
        className="span-scroller"
        role="application"
        aria-label={label}
        aria-describedby={helpId}
        // biome-ignore lint/a11y/noNoninteractiveTabindex: the chart is operated with the keyboard.
        tabIndex={0}
        onKeyDown={onKeyDown}
        onScroll={({ currentTarget }) => setScrollTop(Math.round(currentTarget.scrollTop))}
      >
        <div style={{ height: getContentHeight(scene) }}>
          <canvas
            ref={canvas}
            width={Math.round(width * ratio)}
            height={Math.round(height * ratio)}
            style={{ width, height, cursor: hovered === undefined ? 'grab' : 'pointer' }}
          />
        </div>
      </div>
      {pointer && hovered !== undefined && (
        <Tooltip anchor={canvas.current} point={pointer}>
          <SpanDetails spans={scene.spans} span={hovered} />
        </Tooltip>
      )}
    </div>
  );
}

/** The tooltip is placed in the window, so that no card clips it. It opens towards the window's middle. */
function Tooltip(props: { anchor: HTMLElement | null; point: ChartPoint; children: ReactNode }): ReactNode {
  const { left = 0, top = 0 } = props.anchor?.getBoundingClientRect() ?? {};
  const { clientWidth, clientHeight } = document.documentElement;
  const x = left + props.point.x;
  const y = top + props.point.y;
  const style = {
    ...(x < clientWidth / 2 ? { left: x + TOOLTIP_GAP } : { right: clientWidth - x + TOOLTIP_GAP }),
    ...(y < clientHeight / 2 ? { top: y + TOOLTIP_GAP } : { bottom: clientHeight - y + TOOLTIP_GAP }),
  };
  return (
    <div className="span-tooltip" role="tooltip" style={style}>
      {props.children}
    </div>
  );
}
