import type { CSSProperties, ReactNode } from 'react';
import { formatElapsed } from '../format.ts';
import { getSpanEnd, getSpanStyle, type SpanData, type SpanStyle } from './span-data.ts';
import { formatOffset } from './time-axis.ts';

/** Names a style beside a sample of its colour. */
export function StyleLabel({ style }: { style: SpanStyle }): ReactNode {
  return (
    <span className="with-icon">
      <span
        className={style.isWaiting ? 'swatch waiting' : 'swatch'}
        style={{ '--fill': style.color } as CSSProperties}
      />
      {style.label}
    </span>
  );
}

/** Describes one span: its name, its kind, when it was, and how long each of its parts took. */
export function SpanDetails({ spans, span }: { spans: SpanData; span: number }): ReactNode {
  const durationMs = spans.durationMs[span] as number;
  const precisionMs = durationMs < 1000 ? 1 : 100;
  const parts = new Map<SpanStyle, number>();
  for (const segment of spans.getSegments?.(span) ?? []) {
    const style = spans.styles[segment.style] as SpanStyle;
    parts.set(style, (parts.get(style) ?? 0) + segment.durationMs);
  }
  const style = getSpanStyle(spans, span);
  const note = spans.getNote?.(span);
  return (
    <div className="span-details">
      <strong>{spans.getLabel(span)}</strong>
      <span className="muted">
        {parts.size > 0 && !parts.has(style) && `${style.label}. `}
        From {formatOffset(spans.startMs[span] as number, precisionMs)} to{' '}
        {formatOffset(getSpanEnd(spans, span), precisionMs)}
      </span>
      <dl>
        {[...(parts.size > 0 ? parts : new Map([[style, durationMs]]))].map(([part, ms]) => (
          <div key={part.label}>
            <dt>
              <StyleLabel style={part} />
            </dt>
            <dd className="number">{formatElapsed(ms)}</dd>
          </div>
        ))}
      </dl>
      {note && <span className="muted">{note}</span>}
    </div>
  );
}
