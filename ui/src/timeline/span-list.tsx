import { Crosshair } from 'lucide-react';
import { memo, type ReactNode } from 'react';
import { Link } from 'wouter';
import { DataTable } from '../components/layout.tsx';
import { formatCount, formatElapsed } from '../format.ts';
import { getSpanEnd, getSpanStyle, type SpanData } from './span-data.ts';
import { StyleLabel } from './span-details.tsx';
import { formatOffset } from './time-axis.ts';
import type { TimeRange } from './time-range.ts';

interface SpanListProps {
  spans: SpanData;
  range: TimeRange;
  matches: Uint8Array | undefined;
  /** The list scans every span when a prop changes, so this function must not change while the chart is dragged. */
  onShow: (span: number) => void;
}

const MAX_ROWS = 15;

/** Lists the longest spans in the range that match the search. It is also the chart's text alternative. */
export const SpanList = memo(function SpanList({ spans, range, matches, onShow }: SpanListProps): ReactNode {
  const { longest, count } = findLongest(spans, range, matches);
  const { waitMs } = spans;
  const scope = matches ? 'matching spans in view' : 'spans in view';
  if (count === 0) return <p className="span-list padded muted">There are no {scope}.</p>;
  return (
    <div className="span-list">
      <h3>
        {count > longest.length
          ? `The ${longest.length} longest of the ${formatCount(count)} ${scope}`
          : `All ${scope}, longest first`}
      </h3>
      <DataTable headings={['Name', 'Kind', '>Start', ...(waitMs ? ['>Waited'] : []), '>Took', '>Show']} wraps>
        {longest.map((span) => {
          const label = spans.getLabel(span);
          const link = spans.getLink?.(span);
          return (
            <tr key={span}>
              <td className="main">
                <span className="clip" title={label}>
                  {link ? <Link href={link}>{label}</Link> : label}
                </span>
              </td>
              <td>
                <StyleLabel style={getSpanStyle(spans, span)} />
              </td>
              <td className="number">{formatOffset(spans.startMs[span] as number, 100)}</td>
              {waitMs && <td className="number">{waitMs[span] ? formatElapsed(waitMs[span]) : '–'}</td>}
              <td className="number">{getBusyMs(spans, span) > 0 ? formatElapsed(getBusyMs(spans, span)) : '–'}</td>
              <td className="control">
                <button type="button" className="icon" aria-label={`Show ${label}`} onClick={() => onShow(span)}>
                  <Crosshair />
                </button>
              </td>
            </tr>
          );
        })}
      </DataTable>
    </div>
  );
});

function getBusyMs({ durationMs, waitMs, busyMs }: SpanData, span: number): number {
  return busyMs?.[span] ?? (durationMs[span] as number) - (waitMs?.[span] ?? 0);
}

function findLongest(
  spans: SpanData,
  range: TimeRange,
  matches: Uint8Array | undefined,
): { longest: number[]; count: number } {
  const longest: number[] = [];
  let count = 0;
  for (let span = 0; span < spans.startMs.length; span++) {
    if (matches?.[span] === 0 || (spans.startMs[span] as number) > range.end) continue;
    if (getSpanEnd(spans, span) < range.start) continue;
    count++;
    const busyMs = getBusyMs(spans, span);
    const place = longest.findLastIndex((other) => getBusyMs(spans, other) >= busyMs) + 1;
    if (place >= MAX_ROWS) continue;
    longest.splice(place, 0, span);
    longest.length = Math.min(longest.length, MAX_ROWS);
  }
  return { longest, count };
}
