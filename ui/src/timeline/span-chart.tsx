import { ChevronLeft, ChevronRight, type LucideIcon, Maximize2, Rows4, ZoomIn, ZoomOut } from 'lucide-react';
import { type KeyboardEvent, type ReactNode, useCallback, useId, useMemo, useRef, useState } from 'react';
import { Link, useLocation } from 'wouter';
import { SearchBox } from '../components/controls.tsx';
import { pluralize } from '../format.ts';
import { useParam } from '../urls.ts';
import { SpanCanvas } from './span-canvas.tsx';
import { findSpanByKey, getSpanEnd, getSpanKey, matchSpans, type SpanData, type SpanStyle } from './span-data.ts';
import { SpanDetails, StyleLabel } from './span-details.tsx';
import { countProminent, layOutSpans, type SpanLayout } from './span-layout.ts';
import { SpanList } from './span-list.tsx';
import { panRange, type TimeRange, zoomRange } from './time-range.ts';
import { useTimeRange } from './use-time-range.ts';

const LANE_HEIGHT = 20;
const THIN_LANE_HEIGHT = 4;
const ZOOM_STEP = 1.6;
const PAN_STEP = 0.15;
/** When the chart zooms to a span, the span fills this much of it. */
const FITTED_FRACTION = 0.8;

/**
 * Shows spans of time in tracks that pan and zoom, with a search, a legend and a list of the longest. It belongs directly
 * inside a `Card`. It keeps its range, its selection and its search in the address, so a page can have only one.
 */
export function SpanChart({ label, spans }: { label: string; spans: SpanData }): ReactNode {
  const [search, setSearch] = useParam('find');
  const [selectedKey, setSelectedKey] = useParam('span');
  const [isThin, setThin] = useState(false);
  const [, navigate] = useLocation();
  const helpId = useId();
  const root = useRef<HTMLDivElement>(null);
  const layout = useMemo(() => layOutSpans(spans), [spans]);
  const usedStyles = useMemo(() => listUsedStyles(spans), [spans]);
  const matches = useMemo(() => matchSpans(spans, search), [spans, search]);
  const prominentCounts = useMemo(() => countProminent(spans, layout, matches), [spans, layout, matches]);
  const selected = useMemo(() => findSpanByKey(spans, selectedKey), [spans, selectedKey]);
  const { range, settledRange, changeRange } = useTimeRange(layout.bounds);
  const laneHeight = isThin ? THIN_LANE_HEIGHT : LANE_HEIGHT;
  const scene = useMemo(
    () => ({ spans, layout, range, laneHeight, matches, prominentCounts, selected }),
    [spans, layout, range, laneHeight, matches, prominentCounts, selected],
  );

  const select = (span: number | undefined): void => setSelectedKey(span === undefined ? '' : getSpanKey(spans, span));
  const zoom = (factor: number): void => changeRange((current) => zoomRange(current, factor));
  const pan = (fraction: number): void => changeRange((current) => panRange(current, fraction));
  const showAll = (): void => changeRange(() => layout.bounds);
  const fit = (span: number | undefined): void => {
    if (span !== undefined) changeRange(() => zoomRange(getSpanRange(spans, span), FITTED_FRACTION));
  };
  const open = (span: number | undefined): void => {
    const link = span !== undefined && spans.getLink?.(span);
    if (link) navigate(link);
  };
  const step = (direction: 1 | -1): void => {
    const span = findNeighbour(layout, matches, selected, direction);
    if (span === undefined) return;
    select(span);
    changeRange((current) => bringIntoView(current, getSpanRange(spans, span)));
  };
  const show = useStableHandler((span: number) => {
    select(span);
    fit(span);
    root.current?.querySelector<HTMLElement>('[role=application]')?.focus();
  });
  const keys: [names: string[], action: () => void][] = [
    [['+', '=', 'w'], () => zoom(ZOOM_STEP)],
    [['-', 's'], () => zoom(1 / ZOOM_STEP)],
    [['arrowleft', 'a'], () => pan(-PAN_STEP)],
    [['arrowright', 'd'], () => pan(PAN_STEP)],
    [['0'], showAll],
    [['n'], () => step(1)],
    [['p'], () => step(-1)],
    [['f'], () => fit(selected)],
    [['enter'], () => open(selected)],
    [['escape'], () => select(undefined)],
  ];
  const onKeyDown = (event: KeyboardEvent): void => {
    const [, action] = keys.find(([names]) => names.includes(event.key.toLowerCase())) ?? [];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };

  const link = selected !== undefined && spans.getLink?.(selected);
  return (
    <div ref={root} className="span-chart">
      <div className="row span-tools">
        <SearchBox label="Find spans" value={search} onChange={setSearch} />
        <span className="muted" role="status">
          {matches && pluralize(prominentCounts.at(-1) ?? 0, 'match', 'matches')}
        </span>
        <span className="row end grow">
          <ToolButton
            icon={ChevronLeft}
            label={matches ? 'Previous match' : 'Previous span'}
            onClick={() => step(-1)}
          />
          <ToolButton icon={ChevronRight} label={matches ? 'Next match' : 'Next span'} onClick={() => step(1)} />
          <ToolButton icon={ZoomOut} label="Zoom out" onClick={() => zoom(1 / ZOOM_STEP)} />
          <ToolButton icon={ZoomIn} label="Zoom in" onClick={() => zoom(ZOOM_STEP)} />
          <ToolButton icon={Maximize2} label="Zoom to fit" onClick={showAll} />
          <ToolButton icon={Rows4} label="Thin lanes" isPressed={isThin} onClick={() => setThin(!isThin)} />
        </span>
      </div>
      <SpanCanvas {...{ label, helpId, scene, changeRange, onKeyDown }} onSelect={select} onOpen={open} />
      <div className="span-key">
        <ul className="row loose" aria-label="Legend">
          {usedStyles.map((style) => (
            <li key={style.label}>
              <StyleLabel style={style} />
            </li>
          ))}
        </ul>
        <p id={helpId} className="muted">
          Drag to pan. Pinch, or scroll with Ctrl, to zoom.
          <span className="wide-only">
            {' '}
            Keys: arrows pan, + and − zoom, 0 shows all, N and P select the next and previous span, F zooms to it, and
            Enter opens it.
          </span>
        </p>
      </div>
      <div aria-live="polite">
        {selected !== undefined && (
          <section className="span-selection" aria-label="Selected span">
            <SpanDetails spans={spans} span={selected} />
            <div className="row">
              <button type="button" onClick={() => fit(selected)}>
                Zoom to it
              </button>
              {link && (
                <Link className="button" href={link}>
                  Open
                </Link>
              )}
            </div>
          </section>
        )}
      </div>
      <SpanList spans={spans} range={settledRange} matches={matches} onShow={show} />
    </div>
  );
}

function ToolButton(props: { icon: LucideIcon; label: string; isPressed?: boolean; onClick: () => void }): ReactNode {
  const { icon: Icon, label, isPressed, onClick } = props;
  return (
    <button type="button" className="icon" aria-label={label} title={label} aria-pressed={isPressed} onClick={onClick}>
      <Icon />
    </button>
  );
}

/** Returns a function that never changes, and that calls the latest `handler`. */
function useStableHandler<T>(handler: (value: T) => void): (value: T) => void {
  const latest = useRef(handler);
  latest.current = handler;
  return useCallback((value) => latest.current(value), []);
}

function listUsedStyles(spans: SpanData): SpanStyle[] {
  const used = new Set<number>();
  for (let span = 0; span < spans.style.length; span++) {
    used.add(spans.style[span] as number);
    for (const { style } of spans.getSegments?.(span) ?? []) used.add(style);
  }
  return spans.styles.filter((_, style) => used.has(style));
}

function getSpanRange(spans: SpanData, span: number): TimeRange {
  return { start: spans.startMs[span] as number, end: getSpanEnd(spans, span) };
}

/** Centres the range on the span's start, unless some of the span is visible already. */
function bringIntoView(range: TimeRange, span: TimeRange): TimeRange {
  if (span.end >= range.start && span.start <= range.end) return range;
  return panRange(range, (span.start - range.start) / (range.end - range.start) - 0.5);
}

/** Returns the matching span that starts next after or before the selected one. It wraps around at the ends. */
function findNeighbour(
  { byStart }: SpanLayout,
  matches: Uint8Array | undefined,
  selected: number | undefined,
  direction: 1 | -1,
): number | undefined {
  const { length } = byStart;
  const from = selected === undefined ? Math.min(0, -direction) : byStart.indexOf(selected);
  for (let steps = 1; steps <= length; steps++) {
    const span = byStart[(from + direction * steps + length) % length] as number;
    if (matches?.[span] !== 0) return span;
  }
  return undefined;
}
