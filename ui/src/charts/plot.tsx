import {
  type KeyboardEvent,
  lazy,
  type MouseEvent,
  memo,
  type PointerEvent,
  type ReactNode,
  Suspense,
  useRef,
  useState,
} from 'react';
import { useLocation } from 'wouter';
import { findLastPoint, findNearestPoint, getPointHeight, movePoint, type PlotPoint } from './plot-cursor.ts';
import { PLOT_INSETS, type PlotData, type PlotSeries } from './plot-types.ts';

const Drawing = memo(
  lazy<(props: { data: PlotData }) => ReactNode>(() =>
    import('./plot-drawing.tsx').then(
      ({ PlotDrawing }) => ({ default: PlotDrawing }),
      // The file's name changes when the server is upgraded.
      () => ({ default: () => <div className="state">The chart could not be loaded. Reload the page.</div> }),
    ),
  ),
);

/** What the tooltip says about the point under the cursor. */
export interface PointDescription {
  readonly title: string;
  /** The text of each series' value in the point's column. */
  readonly values: readonly string[];
  readonly notes: readonly string[];
  /** The page that the point leads to. */
  readonly href?: string;
}

interface PlotProps {
  label: string;
  /** The plot is drawn again whenever this is a new object. */
  data: PlotData;
  describe: (point: PlotPoint) => PointDescription;
}

/**
 * A chart with a cursor that follows the pointer or the arrow keys. The plotted area is one link, whose address is that
 * of the cursor's point. It is thus a single tab stop, and opens in a new tab as any link does.
 */
export function Plot({ label, data, describe }: PlotProps): ReactNode {
  const [cursor, setCursor] = useState<PlotPoint>();
  const [, navigate] = useLocation();
  // A finger cannot hover, so its first tap on a point only shows the tooltip.
  const isFirstTap = useRef(false);
  const point = cursor && cursor.column < data.labels.length && data.series[cursor.series] ? cursor : undefined;
  const description = point && describe(point);

  const follow = ({ currentTarget, clientX, clientY }: PointerEvent): boolean => {
    const { left, bottom, width, height } = currentTarget.getBoundingClientRect();
    const next = findNearestPoint(data, (clientX - left) / width, (bottom - clientY) / height);
    const hasMoved = next.column !== point?.column || next.series !== point.series;
    if (hasMoved) setCursor(next);
    return hasMoved;
  };
  const onKeyDown = (event: KeyboardEvent): void => {
    isFirstTap.current = false;
    if (event.key === 'Escape') setCursor(undefined);
    const next = !event.altKey && !event.metaKey && movePoint(data, point ?? findLastPoint(data), event.key);
    if (!next) return;
    event.preventDefault();
    setCursor(next);
  };
  const onClick = (event: MouseEvent): void => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    if (description?.href && !isFirstTap.current) navigate(description.href);
  };
  return (
    <div className="plot">
      <div className="drawing" aria-hidden>
        <Suspense>
          <Drawing data={data} />
        </Suspense>
      </div>
      <div className="area" style={PLOT_INSETS}>
        {point && <Cursor data={data} point={point} />}
        <a
          href={description?.href}
          // A link without an address would have no role.
          role={description?.href ? undefined : 'link'}
          aria-disabled={point && !description?.href}
          tabIndex={0}
          draggable={false}
          onPointerMove={(event) => event.pointerType !== 'touch' && follow(event)}
          onPointerDown={(event) => {
            isFirstTap.current = follow(event) && event.pointerType === 'touch';
          }}
          onPointerLeave={(event) => event.pointerType !== 'touch' && setCursor(undefined)}
          onFocus={() => setCursor((current) => current ?? findLastPoint(data))}
          onBlur={() => setCursor(undefined)}
          onKeyDown={onKeyDown}
          onClick={onClick}
        >
          <span>{label}. The arrow keys move between points.</span>
        </a>
        <div aria-live="polite">{point && description && <Tooltip data={data} point={point} {...description} />}</div>
      </div>
    </div>
  );
}

function Cursor({ data, point }: { data: PlotData; point: PlotPoint }): ReactNode {
  const width = 100 / data.labels.length;
  const series = data.series[point.series];
  return (
    <div className="cursor" style={{ left: `${point.column * width}%`, width: `${width}%` }}>
      {data.shape === 'lines' && series?.values[point.column] !== undefined && (
        <span style={{ bottom: `${100 * getPointHeight(data, point)}%`, background: series.color }} />
      )}
    </div>
  );
}

function Tooltip({ data, point, title, values, notes }: { data: PlotData; point: PlotPoint } & PointDescription) {
  const x = (100 * (point.column + 0.5)) / data.labels.length;
  // The tooltip lies on the wider side of the cursor. The space before it shrinks if the plot is too narrow for both.
  return (
    <div className={x > 50 ? 'tooltip-row reversed' : 'tooltip-row'}>
      <span style={{ flexBasis: `calc(${Math.min(x, 100 - x)}% + 14px)` }} />
      <div className="plot-tooltip" role="tooltip">
        <strong>{title}</strong>
        {data.series.map((series, index) => (
          <div key={series.name} aria-current={index === point.series}>
            <SeriesKey series={series} />
            <span className="clip grow">{series.name}</span>
            <span className="number">{values[index]}</span>
          </div>
        ))}
        {notes.map((note) => (
          <p key={note}>{note}</p>
        ))}
      </div>
    </div>
  );
}

/** A sample of a series' line, for a legend. */
export function SeriesKey({ series }: { series: Pick<PlotSeries, 'color' | 'dashes'> }): ReactNode {
  return (
    <svg className="series-key" width="16" height="4" aria-hidden="true">
      <line x2="16" y1="2" y2="2" stroke={series.color} strokeWidth="3" strokeDasharray={series.dashes} />
    </svg>
  );
}
