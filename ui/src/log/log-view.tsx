import { useVirtualizer } from '@tanstack/react-virtual';
import Anser from 'anser';
import { type CSSProperties, memo, type ReactNode, useLayoutEffect, useMemo, useRef } from 'react';
import { Loading, QueryBoundary } from '../components/states.tsx';
import { splitDigest } from '../format.ts';
import { useIsBlobMissing } from '../missing-blobs.ts';
import type { BlobAddress } from '../urls.ts';
import type { FileRef } from '../views.ts';
import { type LoadedLog, type LogSource, useLog } from './use-log.ts';

/** This must match the line height of `.log` in styles/data.css. */
const LINE_HEIGHT = 19;

interface LogProps {
  label: string;
  /** If set, only the lines that contain this text are shown. The match ignores case. */
  filter?: string;
}

export function LogView({ source, ...props }: LogProps & { source: LogSource }): ReactNode {
  return <QueryBoundary query={useLog(source)}>{(log) => <Lines log={log} {...props} />}</QueryBoundary>;
}

export function BlobLog({ file: { name, blob } }: { file: FileRef }): ReactNode {
  return blob && <StoredLog name={name} blob={blob} />;
}

function StoredLog({ name, blob: { instance, digest } }: { name: string; blob: BlobAddress }): ReactNode {
  const { data: isMissing, isPending } = useIsBlobMissing({ instance, digest });
  if (isPending) return <Loading />;
  if (isMissing) return <p className="muted padded">{name} is not in the cache. It was evicted, or never uploaded.</p>;
  return (
    <LogView label={name} source={{ path: '/blob', params: { instance, digest }, size: splitDigest(digest).bytes }} />
  );
}

/**
 * Renders a log as a virtualized list, so that only the visible lines are in the DOM. It scrolls to the end as the log
 * grows, unless the user has scrolled up.
 */
function Lines({ log, label, filter = '' }: LogProps & { log: LoadedLog }): ReactNode {
  const lines = useMemo(() => selectLines(log, filter.toLowerCase()), [log, filter]);
  const box = useRef<HTMLDivElement>(null);
  const isAtEnd = useRef(true);
  const list = useVirtualizer({
    count: lines.length,
    getScrollElement: () => box.current,
    estimateSize: () => LINE_HEIGHT,
    overscan: 30,
    // Let React batch the renders that scrolling causes, instead of forcing each one with flushSync.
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
        // Within two lines of the bottom counts as the end.
        isAtEnd.current = scrollTop + clientHeight >= scrollHeight - 2 * LINE_HEIGHT;
      }}
    >
      {lines.length === 0 && <span className="dim">{filter ? 'No matching lines.' : 'No output.'}</span>}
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

/** Returns the lines to display: those that match `filter`, without the empty line after a final newline. */
function selectLines({ screen: { lines, isTruncated } }: LoadedLog, filter: string): string[] {
  // `lines` still contain ANSI colour codes. `isTruncated` means that the start of the log was dropped.
  const written = Anser.ansiToText(lines.at(-1) ?? '') === '' ? lines.slice(0, -1) : [...lines];
  if (filter) return written.filter((line) => Anser.ansiToText(line).toLowerCase().includes(filter));
  return isTruncated ? ['… Earlier lines are not shown. Download the log to see all of it.', ...written] : written;
}

const Line = memo(({ text }: { text: string }): ReactNode => {
  // A run is a stretch of text that has one style.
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

/**
 * Converts one of Anser's colours to CSS. The 16 named colours are variables in the style sheet. In xterm's 256-colour
 * palette, 16 to 231 are a 6×6×6 RGB cube, and 232 to 255 are shades of grey.
 */
function toCssColour(name: string | null, rgb: string | null): string | undefined {
  if (!name) return undefined;
  if (name === 'ansi-truecolor') return `rgb(${rgb})`;
  const paletteIndex = Number(/^ansi-palette-(\d+)$/.exec(name)?.[1]);
  if (Number.isNaN(paletteIndex)) return `var(--${name})`;
  // `divisor` picks one base-6 digit of a position in the cube. The other numbers are xterm's brightness levels.
  const channel = (divisor: number): number => {
    if (paletteIndex >= 232) return 8 + 10 * (paletteIndex - 232);
    const step = Math.floor((paletteIndex - 16) / divisor) % 6;
    return step === 0 ? 0 : 55 + 40 * step;
  };
  return `rgb(${channel(36)} ${channel(6)} ${channel(1)})`;
}
