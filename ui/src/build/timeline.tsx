import { ChartGantt } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Badge, Card, type Tone } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { formatElapsed, pluralize } from '../format.ts';
import { actionPageUrl, buildApiPath, buildPageUrl, useParam } from '../urls.ts';
import type { BuildDetail, BuildTimeline, TimelineSpan } from '../views.ts';
import { refreshWhileRunning } from './use-build.ts';

const KINDS: Record<TimelineSpan['kind'], [label: string, tone: Tone]> = {
  hit: ['Cache hit', 'good'],
  ran: ['Executed', 'info'],
  missed: ['Missed, no result', 'plain'],
  failed: ['Failed', 'bad'],
  test: ['Test', 'warn'],
};
const ZOOMS: SelectOptions = ['1', '4', '16', '64'].map((factor) => [factor, `${factor}×`]);
const LANE_HEIGHT = 26;
const TICKS_IN_VIEW = 6;

export function TimelineTab({ build }: { build: BuildDetail }): ReactNode {
  const [zoom, setZoom] = useParam('zoom', '1');
  const query = useApi<BuildTimeline>(buildApiPath(build.id, '/timeline'), {}, refreshWhileRunning(build, 5000));
  const tools = (
    <>
      {Object.values(KINDS).map(([label, tone]) => (
        <Badge key={label} tone={tone}>
          {label}
        </Badge>
      ))}
      <Select label="Zoom" value={zoom} onChange={setZoom} options={ZOOMS} />
    </>
  );
  return (
    <Card title="Timeline" tools={tools}>
      <QueryBoundary query={query}>
        {(timeline) =>
          timeline.actions.length + timeline.tests.length === 0 ? (
            <EmptyState icon={ChartGantt} title="No actions or tests were recorded for this build" />
          ) : (
            <Chart
              build={build}
              timeline={timeline}
              zoom={ZOOMS.some(([factor]) => factor === zoom) ? Number(zoom) : 1}
            />
          )
        }
      </QueryBoundary>
      {Boolean(query.data?.omitted) && (
        <footer className="muted">Not shown: the {pluralize(query.data?.omitted ?? 0, 'shortest action')}.</footer>
      )}
    </Card>
  );
}

function Chart({
  build,
  timeline: { actions, tests },
  zoom,
}: {
  build: BuildDetail;
  timeline: BuildTimeline;
  zoom: number;
}): ReactNode {
  const totalMs = Math.max(1, ...[...actions, ...tests].map(({ startMs, durationMs }) => startMs + durationMs));
  const step = roundStep(totalMs / zoom / TICKS_IN_VIEW);
  const toPercent = (ms: number): string => `${(100 * ms) / totalMs}%`;
  const renderLanes = (title: string, spans: readonly TimelineSpan[]): ReactNode => {
    const { placed, lanes } = assignLanes(spans);
    return (
      lanes > 0 && (
        <>
          <h3>{title}</h3>
          <div className="lanes" style={{ height: lanes * LANE_HEIGHT }}>
            {placed.map(({ span: { label, kind, action, startMs, durationMs }, lane }) => (
              <Link
                key={`${lane} ${startMs} ${action?.digest ?? label}`}
                href={
                  action
                    ? actionPageUrl(action, { build: build.id })
                    : buildPageUrl(build.id, { tab: 'targets', search: label })
                }
                className={KINDS[kind][1]}
                title={`${label}\n${KINDS[kind][0]}, ${formatElapsed(durationMs)}`}
                style={{ top: lane * LANE_HEIGHT, left: toPercent(startMs), width: toPercent(durationMs) }}
              >
                {label}
              </Link>
            ))}
          </div>
        </>
      )
    );
  };
  return (
    <div className="scroll padded">
      <div className="timeline" style={{ width: `${100 * zoom}%` }}>
        {Array.from({ length: Math.ceil(totalMs / step) }, (_, index) => index * step).map((ms) => (
          <span key={ms} className="tick" style={{ left: toPercent(ms) }}>
            {ms === 0 ? 0 : formatElapsed(ms)}
          </span>
        ))}
        {renderLanes('Actions', actions)}
        {renderLanes('Tests', tests)}
      </div>
    </div>
  );
}

/** Assigns each span to the first lane in which it overlaps no other. The spans must be sorted by start time. */
function assignLanes(spans: readonly TimelineSpan[]): {
  placed: { span: TimelineSpan; lane: number }[];
  lanes: number;
} {
  const laneEnds: number[] = [];
  const placed = spans.map((span) => {
    const free = laneEnds.findIndex((end) => end <= span.startMs);
    const lane = free < 0 ? laneEnds.length : free;
    laneEnds[lane] = span.startMs + span.durationMs;
    return { span, lane };
  });
  return { placed, lanes: laneEnds.length };
}

/**
 * Rounds the tick interval up to 1, 2 or 5 times a power of ten, and returns it in milliseconds. An interval above 30 s
 * is rounded in minutes, so that the ticks fall on whole minutes.
 */
function roundStep(ms: number): number {
  const unit = ms > 30_000 ? 60_000 : 1;
  const power = unit * 10 ** Math.floor(Math.log10(Math.max(1, ms / unit)));
  return power * ([1, 2, 5].find((factor) => factor * power >= ms) ?? 10);
}
