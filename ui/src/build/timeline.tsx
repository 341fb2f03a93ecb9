import { ChartGantt } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { actionPage, buildApi, buildPage, useParam } from '../addresses.ts';
import { useApi } from '../api.ts';
import { duration, plural } from '../format.ts';
import { type Options, Select } from '../parts/controls.tsx';
import { Badge, Card, type Tone } from '../parts/layout.tsx';
import { Empty, Loaded } from '../parts/states.tsx';
import type { BuildDetail, Span, Timeline } from '../views.ts';
import { following } from './use-build.ts';

const KINDS: Record<Span['kind'], [label: string, tone: Tone]> = {
  hit: ['Cache hit', 'good'],
  ran: ['Ran', 'info'],
  failed: ['Failed', 'bad'],
  test: ['Test', 'warn'],
};
const ZOOMS: Options = ['1', '4', '16', '64'].map((factor) => [factor, `${factor}×`]);
const LANE_HEIGHT = 26;
const TICKS_IN_VIEW = 6;

export function TimelineCard({ build }: { build: BuildDetail }): ReactNode {
  const [zoom, setZoom] = useParam('zoom', '1');
  const query = useApi<Timeline>(buildApi(build.id, '/timeline'), {}, following(build, 5000));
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
      <Loaded query={query}>
        {(timeline) =>
          timeline.actions.length + timeline.tests.length === 0 ? (
            <Empty icon={ChartGantt} title="No action or test of this build reached the server" />
          ) : (
            <Chart
              build={build}
              timeline={timeline}
              zoom={ZOOMS.some(([factor]) => factor === zoom) ? Number(zoom) : 1}
            />
          )
        }
      </Loaded>
      {Boolean(query.data?.omitted) && (
        <footer className="muted">Left out: the {plural(query.data?.omitted ?? 0, 'shortest action')}.</footer>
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
  timeline: Timeline;
  zoom: number;
}): ReactNode {
  const totalMs = Math.max(1, ...[...actions, ...tests].map(({ startMs, durationMs }) => startMs + durationMs));
  const step = roundStep(totalMs / zoom / TICKS_IN_VIEW);
  const share = (ms: number): string => `${(100 * ms) / totalMs}%`;
  const lanesOf = (title: string, spans: readonly Span[]): ReactNode => {
    const { placed, lanes } = pack(spans);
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
                    ? actionPage(action, { build: build.id })
                    : buildPage(build.id, { tab: 'targets', search: label })
                }
                className={KINDS[kind][1]}
                title={`${label}\n${KINDS[kind][0]}, ${duration(durationMs)}`}
                style={{ top: lane * LANE_HEIGHT, left: share(startMs), width: share(durationMs) }}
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
          <span key={ms} className="tick" style={{ left: share(ms) }}>
            {ms === 0 ? 0 : duration(ms)}
          </span>
        ))}
        {lanesOf('Actions', actions)}
        {lanesOf('Tests', tests)}
      </div>
    </div>
  );
}

/** Each span, in order of its start, takes the first lane that is free. */
function pack(spans: readonly Span[]): { placed: { span: Span; lane: number }[]; lanes: number } {
  const ends: number[] = [];
  const placed = spans.map((span) => {
    const free = ends.findIndex((end) => end <= span.startMs);
    const lane = free < 0 ? ends.length : free;
    ends[lane] = span.startMs + span.durationMs;
    return { span, lane };
  });
  return { placed, lanes: ends.length };
}

/** The next of 1, 2, 5, 10… milliseconds, or minutes once it is over half of one. */
function roundStep(ms: number): number {
  const unit = ms > 30_000 ? 60_000 : 1;
  const power = unit * 10 ** Math.floor(Math.log10(Math.max(1, ms / unit)));
  return power * ([1, 2, 5].find((factor) => factor * power >= ms) ?? 10);
}
