import { useVirtualizer } from '@tanstack/react-virtual';
import Anser from 'anser';
import { type CSSProperties, memo, type ReactNode, useLayoutEffect, useMemo, useRef } from 'react';
import { QueryBoundary } from '../components/states.tsx';
import { splitDigest } from '../format.ts';
import type { FileRef } from '../views.ts';
import { type LoadedLog, type LogSource, useLog } from './use-log.ts';

const LINE_HEIGHT = 19;

interface LogProps {
  label: string;
  /** Only the lines that have this in them are shown. */
  filter?: string;
}

export function LogView({ source, ...props }: LogProps & { source: LogSource }): ReactNode {
  return <QueryBoundary query={useLog(source)}>{(log) => <Lines log={log} {...props} />}</QueryBoundary>;
}

export function BlobLog({ file: { name, blob } }: { file: FileRef }): ReactNode {
  return (
    blob && <LogView label={name} source={{ path: '/blob', params: blob, size: splitDigest(blob.digest).bytes }} />
  );
}

/** Only the lines in view are in the page. It stays at the end as the log grows, unless the reader has scrolled away. */
function Lines({ log, label, filter = '' }: LogProps & { log: LoadedLog }): ReactNode {
  const lines = useMemo(() => selectLines(log, filter.toLowerCase()), [log, filter]);
  const box = useRef<HTMLDivElement>(null);
  const isAtEnd = useRef(true);
  const list = useVirtualizer({
    count: lines.length,
    getScrollElement: () => box.current,
    estimateSize: () => LINE_HEIGHT,
    overscan: 30,
    useFlushSync: false,
  });
  const height = list.getTotalSize();
  useLayoutEffect(() => {
    if (isAtEnd.current) box.current?.scrollTo({ top: height });
  }, [height]);
  const shown = list.getVirtualItems();
  return (
    <div
      ref={box}
      className="log"
      role="log"
      aria-label={label}
      aria-live="off"
      // biome-ignore lint/a11y/noNoninteractiveTabindex: a box that scrolls must be reachable by keyboard
      tabIndex={0}
      onScroll={({ currentTarget: { scrollTop, clientHeight, scrollHeight } }) => {
        isAtEnd.current = scrollTop + clientHeight >= scrollHeight - 2 * LINE_HEIGHT;
      }}
    >
      {lines.length === 0 && <span className="dim">{filter ? 'No line matches.' : 'Nothing has been printed.'}</span>}
      <div style={{ height, paddingTop: shown[0]?.start }}>
        {shown.map(({ index }) => (
          <div key={index} data-index={index} ref={list.measureElement} className="line">
            <Line text={lines[index] ?? ''} />
          </div>
        ))}
      </div>
    </div>
  );
}

function selectLines({ screen: { lines, isTruncated } }: LoadedLog, filter: string): string[] {
  const written = Anser.ansiToText(lines.at(-1) ?? '') === '' ? lines.slice(0, -1) : [...lines];
  if (filter) return written.filter((line) => Anser.ansiToText(line).toLowerCase().includes(filter));
  return isTruncated ? ['… The start is left out here. The download has it all.', ...written] : written;
}

const Line = memo(({ text }: { text: string }): ReactNode => {
  const runs = Anser.ansiToJson(text, { use_classes: true, remove_empty: true });
  return [...runs.entries()].map(([index, run]) => (
    <span key={index} className={run.decorations.join(' ')} style={toStyle(run)}>
      {run.content}
    </span>
  ));
});

function toStyle({ fg, bg, fg_truecolor, bg_truecolor }: Anser.AnserJsonEntry): CSSProperties {
  return { color: toCssColour(fg, fg_truecolor), background: toCssColour(bg, bg_truecolor) };
}

/** The sixteen named colours are the style sheet's. The others are xterm's cube and greys. */
function toCssColour(name: string | null, rgb: string | null): string | undefined {
  if (!name) return undefined;
  if (name === 'ansi-truecolor') return `rgb(${rgb})`;
  const number = Number(/^ansi-palette-(\d+)$/.exec(name)?.[1]);
  if (Number.isNaN(number)) return `var(--${name})`;
  const level = (divisor: number): number => {
    const step = Math.floor((number - 16) / divisor) % 6;
    return number >= 232 ? 8 + 10 * (number - 232) : step && 55 + 40 * step;
  };
  return `rgb(${level(36)} ${level(6)} ${level(1)})`;
}
