import { type ReactNode, useMemo } from 'react';
import { useApi } from '../api.ts';
import { Card } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { formatElapsed, pluralize } from '../format.ts';
import { SpanChart } from '../timeline/span-chart.tsx';
import { SPAN_COLORS, type SpanData, type SpanStyle } from '../timeline/span-data.ts';
import { actionPageUrl, buildApiPath } from '../urls.ts';
import type { BuildTiming, ProfileSpanKind, ProfileTrace, TimedAction } from '../views.ts';

const STYLES = {
  critical: { label: 'Critical path', color: SPAN_COLORS.red, isProminent: true },
  action: { label: 'Action', color: SPAN_COLORS.green },
  queue: { label: 'Queue', color: SPAN_COLORS.amber, isWaiting: true },
  transfer: { label: 'Transfer', color: SPAN_COLORS.teal },
  execution: { label: 'Execution', color: SPAN_COLORS.blue },
  fetch: { label: 'Fetching a repository', color: SPAN_COLORS.purple },
  gc: { label: 'Garbage collection', color: SPAN_COLORS.pink },
  other: { label: 'Other', color: SPAN_COLORS.grey },
} satisfies Record<string, SpanStyle>;

const STYLES_BY_KIND: Record<ProfileSpanKind, SpanStyle> = {
  ...STYLES,
  workerQueue: STYLES.queue,
  localQueue: STYLES.queue,
  lookup: STYLES.transfer,
  upload: STYLES.transfer,
  download: STYLES.transfer,
  workerTransfer: STYLES.transfer,
  remoteRun: STYLES.execution,
  localRun: STYLES.execution,
};

const UNRANKED_KINDS: readonly (ProfileSpanKind | undefined)[] = ['other', 'critical'];

/** Draws the critical path and each thread of Bazel's profile. */
export function ThreadsCard({ build, timing }: { build: string; timing: BuildTiming }): ReactNode {
  const query = useApi<ProfileTrace>(buildApiPath(build, '/timing/trace'), {}, { version: timing.elapsedMs });
  return (
    <Card title="Bazel's threads">
      <QueryBoundary query={query}>{(trace) => <Threads build={build} timing={timing} trace={trace} />}</QueryBoundary>
    </Card>
  );
}

function Threads({ build, timing, trace }: { build: string; timing: BuildTiming; trace: ProfileTrace }): ReactNode {
  const spans = useMemo(() => toSpanData(build, timing, trace), [build, timing, trace]);
  const { omitted, omittedUpToMs } = trace;
  return (
    <>
      <SpanChart label="Spans of Bazel's profile" spans={spans} />
      {omitted > 0 && (
        <footer className="muted">
          This leaves out {pluralize(omitted, 'span')} of {formatElapsed(omittedUpToMs)} or less. The whole profile is
          under Details, until the cache evicts it.
        </footer>
      )}
    </>
  );
}

function toSpanData(build: string, { criticalPath, slowest }: BuildTiming, trace: ProfileTrace): SpanData {
  const { threads, names, kinds, spans } = trace;
  const styles: SpanStyle[] = Object.values(STYLES);
  const kindStyles = kinds.map((kind) => styles.indexOf(STYLES_BY_KIND[kind]));
  const getName = (span: number): string => names[spans.name[span] as number] as string;
  // Only the actions that the tables list have a known target and page.
  const listed = new Map(
    [...(criticalPath?.steps ?? []), ...slowest].map((action) => [`${action.startMs} ${action.description}`, action]),
  );
  const findAction = (span: number): TimedAction | undefined => listed.get(`${spans.startMs[span]} ${getName(span)}`);
  return {
    startMs: spans.startMs,
    durationMs: spans.durationMs,
    track: spans.thread,
    style: spans.kind.map((kind) => kindStyles[kind] as number),
    // Bazel's own spans enclose the actions, and would otherwise fill the list of the longest.
    busyMs: spans.durationMs.map((ms, span) => (UNRANKED_KINDS.includes(kinds[spans.kind[span] as number]) ? 0 : ms)),
    tracks: threads,
    styles,
    getLabel: getName,
    getNote: (span) => findAction(span)?.target || undefined,
    getLink(span) {
      const action = findAction(span)?.action;
      return action && actionPageUrl(action, { build });
    },
  };
}
