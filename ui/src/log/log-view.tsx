import { type ReactNode, useEffect, useRef, useState } from 'react';
import { useLocation } from 'wouter';
import { hasStatus } from '../api.ts';
import { Callout } from '../components/layout.tsx';
import { Loading, QueryBoundary } from '../components/states.tsx';
import { formatBytes } from '../format.ts';
import { useIsBlobMissing } from '../missing-blobs.ts';
import { type BlobAddress, withParams } from '../urls.ts';
import type { FileRef } from '../views.ts';
import { LogLines } from './log-lines.tsx';
import { logDownloadUrl, logPageUrl } from './log-source.ts';
import { LogToolbar } from './log-toolbar.tsx';
import { type LogOptions, useLog } from './use-log.ts';

/** A log that is no longer than this is read at a glance, so inside another page it has no toolbar. */
const SHORT_LOG_LINES = 15;

interface LogViewProps extends LogOptions {
  label: string;
}

/** Shows a log of any size, with line numbers and a search. */
export function LogView({ label, ...options }: LogViewProps): ReactNode {
  const { source, ownsAddress } = options;
  const log = useLog(options);
  const { query, search, context } = log;
  const [path, navigate] = useLocation();
  const frame = useRef<HTMLDivElement>(null);
  const page = query.data;
  const [isOpenedAtLine] = useState(log.linkedLine !== undefined);
  const isLoaded = page !== undefined;
  useEffect(() => {
    if (isOpenedAtLine && isLoaded) return holdInView(frame.current);
    return undefined;
  }, [isOpenedAtLine, isLoaded]);

  if (hasStatus(query.error, 404)) {
    if ('digest' in source) return <MissingLog name={label} />;
    return <p className="muted padded">This log has expired.</p>;
  }
  // A log inside a section that a visitor would find closed links to a page of its own.
  const getLineUrl = (line: number): string =>
    ownsAddress
      ? withParams(location.pathname, {
          ...Object.fromEntries(new URLSearchParams(location.search)),
          context: '',
          line,
        })
      : logPageUrl(source, label, { line, find: search });
  const pageUrl = logPageUrl(source, label, { line: log.linkedLine, find: search, context });
  return (
    <div ref={frame} className="log-view">
      {(ownsAddress || search !== '' || (page?.total ?? 0) > SHORT_LOG_LINES) && (
        <LogToolbar
          log={log}
          downloadUrl={logDownloadUrl(source, label)}
          pageUrl={path === '/log' ? undefined : pageUrl}
          onGoToLine={(line) => log.linkLine(line, { scrolls: true })}
        />
      )}
      {page?.cutAt !== undefined && (
        <Callout tone="warn">
          Only the first {formatBytes(page.cutAt)} are shown and searched (raise that with{' '}
          <code>--limit log-size=SIZE</code>). Download the log to see all of it.
        </Callout>
      )}
      <QueryBoundary query={query}>
        {(loaded) => (
          <LogLines
            label={label}
            page={loaded}
            log={log}
            getLineUrl={getLineUrl}
            onLineClick={(line) => (ownsAddress ? log.linkLine(line, { scrolls: false }) : navigate(getLineUrl(line)))}
          />
        )}
      </QueryBoundary>
    </div>
  );
}

/** Shows a file of a build. A test's log opens at its end, where its summary is, and any other at its first error. */
export function BlobLog({ file: { name, blob } }: { file: FileRef }): ReactNode {
  return blob && <StoredLog key={blob.digest} name={name} blob={blob} />;
}

interface StoredLogProps {
  name: string;
  blob: BlobAddress;
  ownsAddress?: boolean;
}

export function StoredLog({ name, blob, ownsAddress }: StoredLogProps): ReactNode {
  const { data: isMissing, isPending } = useIsBlobMissing(blob);
  if (isPending) return <Loading />;
  if (isMissing) return <MissingLog name={name} />;
  const opensAt = name.endsWith('test.log') ? 'end' : 'error';
  return <LogView label={name} source={blob} opensAt={opensAt} ownsAddress={ownsAddress} />;
}

/** The server cannot tell an evicted blob from one that the build's client was not allowed to upload. */
function MissingLog({ name }: { name: string }): ReactNode {
  return <p className="muted padded">{name} is not in the cache. It was evicted, or never uploaded.</p>;
}

/** Keeps an element in view while the cards above it load, until the user takes over. Returns a function that stops. */
function holdInView(element: HTMLElement | null): () => void {
  const controller = new AbortController();
  const observer = new ResizeObserver(() => element?.scrollIntoView({ block: 'nearest' }));
  const stop = (): void => {
    observer.disconnect();
    controller.abort();
  };
  observer.observe(document.body);
  for (const name of ['wheel', 'touchstart', 'keydown', 'pointerdown'])
    addEventListener(name, stop, { signal: controller.signal, passive: true });
  return stop;
}
