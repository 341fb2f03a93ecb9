import { type CSSProperties, type KeyboardEvent, type MouseEvent, memo, type ReactNode } from 'react';
import type { LogSpan, TextStyle } from '../views.ts';
import { chooseColours } from './colours.ts';
import type { LoadedLogPage, LogControls } from './use-log.ts';
import { useLogScroll } from './use-log-scroll.ts';

interface LogLinesProps {
  label: string;
  page: LoadedLogPage;
  log: LogControls;
  getLineUrl: (line: number) => string;
  onLineClick: (line: number) => void;
}

/** Shows the loaded rows of a log, in a box that scrolls as if it held them all. */
export function LogLines({ label, page, log, getLineUrl, onLineClick }: LogLinesProps): ReactNode {
  const { box, list, paddingTop, paddingBottom, onScroll } = useLogScroll(page, log.load);
  const onKeyDown = (event: KeyboardEvent): void => {
    if (event.ctrlKey && event.key !== 'Home' && event.key !== 'End') return;
    if (event.key === 'Home') log.jumpTo({ row: 0 });
    else if (event.key === 'End') log.jumpTo({ at: 'end' });
    else if (event.key.toLowerCase() === 'n' && !event.metaKey) log.stepMatch(event.shiftKey ? -1 : 1);
    else return;
    event.preventDefault();
  };
  const followLink = (event: MouseEvent, line: number): void => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    onLineClick(line);
  };
  return (
    <div
      ref={box}
      className="log"
      role="log"
      aria-label={label}
      aria-live="off"
      // biome-ignore lint/a11y/noNoninteractiveTabindex: a box that scrolls must be reachable by keyboard
      tabIndex={0}
      style={{ '--digits': String(page.lines).length } as CSSProperties}
      onScroll={onScroll}
      onKeyDown={onKeyDown}
    >
      {page.total === 0 && <span className="nothing">{page.lines > 0 ? 'No matching lines.' : 'No output.'}</span>}
      <div ref={list} style={{ paddingTop, paddingBottom }}>
        {[...page.rows.entries()].map(([offset, { line, isContinued, followsGap, spans }]) => (
          <div
            key={page.first + offset}
            className={`line${followsGap ? ' after-gap' : ''}`}
            aria-current={line === log.linkedLine ? 'location' : undefined}
          >
            {/* The style sheet draws the number, so that it is not copied with the text. */}
            {(!isContinued || followsGap) && (
              // biome-ignore lint/a11y/useAnchorContent: the link has a label
              <a
                href={getLineUrl(line)}
                data-line={line}
                aria-label={`Line ${line}`}
                tabIndex={-1}
                onClick={(event) => followLink(event, line)}
              />
            )}
            <Spans spans={spans} />
          </div>
        ))}
      </div>
    </div>
  );
}

const Spans = memo(
  ({ spans }: { spans: readonly LogSpan[] }): ReactNode =>
    [...spans.entries()].map(([index, { text, style, match }]) =>
      match ? (
        <mark key={index} className={match} style={style && toFont(style)}>
          {text}
        </mark>
      ) : (
        <span key={index} style={style && { ...toFont(style), ...chooseColours(style) }}>
          {text}
        </span>
      ),
    ),
);

function toFont({ isBold, isItalic, isUnderlined, isStruck }: TextStyle): CSSProperties {
  return {
    fontWeight: isBold ? 700 : undefined,
    fontStyle: isItalic ? 'italic' : undefined,
    textDecoration: [isUnderlined && 'underline', isStruck && 'line-through'].filter(Boolean).join(' ') || undefined,
  };
}
