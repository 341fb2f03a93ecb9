import { ChartGantt } from 'lucide-react';
import { type ReactNode, useMemo } from 'react';
import { useApi } from '../api.ts';
import { refreshWhileRunning } from '../build/use-build.ts';
import { Card } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { WithFlags } from '../components/with-flags.tsx';
import { pluralize } from '../format.ts';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, TimelineColumns } from '../views.ts';
import { toSpanData } from './build-spans.ts';
import { SpanChart } from './span-chart.tsx';

/** A running build with fewer cache requests than this has a small timeline, which is fetched more often. */
const SMALL_BUILD_REQUESTS = 20_000;

export function TimelineTab({ build }: { build: BuildDetail }): ReactNode {
  const refresh = refreshWhileRunning(build, build.counts.requests < SMALL_BUILD_REQUESTS ? 2000 : 10_000);
  // Bazel names its execution log after it reports that the build has finished. That makes a new revision.
  const version = build.state === 'running' || [refresh.version, build.revision];
  const path = buildApiPath(build.id, '/timeline');
  const query = useApi<TimelineColumns>(path, { format: 'columns' }, { ...refresh, version });
  return (
    <Card title="Timeline">
      <QueryBoundary query={query}>{(timeline) => <Chart id={build.id} timeline={timeline} />}</QueryBoundary>
    </Card>
  );
}

function Chart({ id, timeline }: { id: string; timeline: TimelineColumns }): ReactNode {
  const spans = useMemo(() => toSpanData(id, timeline), [id, timeline]);
  const notes = listNotes(timeline);
  return (
    <>
      {spans.startMs.length === 0 ? (
        <EmptyState icon={ChartGantt} title="No actions or tests were recorded for this build">
          An action appears here if the build asked this server about it, and a test if it ran.
        </EmptyState>
      ) : (
        <SpanChart label="Actions and tests over time" spans={spans} />
      )}
      {notes.length > 0 && (
        <footer className="muted">
          {notes.map((note) => (
            <p key={note}>
              <WithFlags text={note} />
            </p>
          ))}
        </footer>
      )}
    </>
  );
}

function listNotes({ omitted, omittedTests, notes, states, spans }: TimelineColumns): string[] {
  return [
    spans.state.includes(states.indexOf('waited-and-ran')) &&
      'An action marked “Waited and ran” is drawn from its look-up in the cache to its result, which includes any wait. For actions that run on the client, Bazel’s flag --execution_log_compact_file=PATH tells the two apart.',
    omitted > 0 && `Not shown: the ${pluralize(omitted, 'shortest action')}.`,
    omittedTests > 0 && `Not shown: the ${pluralize(omittedTests, 'shortest test attempt')}.`,
    ...notes,
  ].filter((note) => typeof note === 'string');
}
