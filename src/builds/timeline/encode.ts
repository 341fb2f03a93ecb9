import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { forEachYielding } from '../../lib/async/yield.ts';
import { type AttemptSpan, compareStarts, type TimeInterval } from './span.ts';
import type { Timeline } from './timeline.ts';
import type { BuildTimeline, SpanPhase, SpanState, TimelineColumns, TimelineSpan } from './views.ts';

/** `spans` is a `BuildTimeline`, and `columns` is `TimelineColumns`. */
export interface TimelineEncoding {
  readonly format: 'spans' | 'columns';
  readonly isGzipped: boolean;
}

/** The most actions, and the most tests, that each format holds. */
const MAX_SPANS = { spans: 1500, columns: 200_000 };
const MAX_WHOLE_DIGESTS = 5000;
const HASH_PREFIX_LENGTH = 10;

const KINDS: Record<SpanState, TimelineSpan['kind']> = {
  hit: 'hit',
  'ran-remotely': 'ran',
  'ran-locally': 'ran',
  'waited-and-ran': 'ran',
  uploaded: 'ran',
  failed: 'failed',
  queued: 'missed',
  running: 'missed',
  interrupted: 'missed',
  cancelled: 'missed',
  pending: 'missed',
  stopped: 'missed',
  missed: 'missed',
  'test-passed': 'test',
  'test-failed': 'test',
  'test-unfinished': 'test',
};
const STATES = Object.keys(KINDS) as SpanState[];
const PHASES: SpanPhase[] = ['prepare', 'queue', 'local-queue', 'fetch', 'run', 'upload', 'unknown'];

export async function encodeTimeline(timeline: Timeline, { format, isGzipped }: TimelineEncoding): Promise<Uint8Array> {
  const actions = keepLongest(timeline.actions, MAX_SPANS[format]).sort(compareStarts);
  const tests = keepLongest(timeline.tests, MAX_SPANS[format]).sort(compareStarts);
  // Two clocks are never matched exactly, so a span may seem to begin just before its build.
  const origin = Math.min(timeline.period.start, ...[actions[0], tests[0]].flatMap((span) => span?.start ?? []));
  const summary = {
    endMs: roundToTenth(timeline.period.end - origin),
    omitted: timeline.actions.length - actions.length,
    omittedTests: timeline.tests.length - tests.length,
    notes: timeline.notes,
  };
  const toView = (span: AttemptSpan): TimelineSpan => toSpanView(span, origin);
  const answer: BuildTimeline | TimelineColumns =
    format === 'spans'
      ? { actions: actions.map(toView), tests: tests.map(toView), ...summary }
      : { ...(await toColumns(actions.concat(tests).sort(compareStarts), origin)), ...summary };
  const json = Buffer.from(JSON.stringify(answer));
  return isGzipped ? promisify(gzip)(json, { level: 1 }) : json;
}

/** Returns a copy with at most `count` spans. A failure is kept however short it is. */
function keepLongest(spans: readonly AttemptSpan[], count: number): AttemptSpan[] {
  if (spans.length <= count) return [...spans];
  const getWeight = ({ state, start, end }: AttemptSpan): number =>
    state === 'failed' || state === 'test-failed' ? Number.MAX_VALUE : end - start;
  const least = Float64Array.from(spans, getWeight).sort().at(-count) as number;
  const longer = spans.filter((span) => getWeight(span) > least);
  return longer.concat(spans.filter((span) => getWeight(span) === least).slice(0, count - longer.length));
}

function toSpanView(span: AttemptSpan, origin: number): TimelineSpan {
  const { state, target, detail, instance, digest } = span;
  const kind = KINDS[state];
  return {
    label: kind === 'test' && detail ? `${target} (${detail})` : `${target} ${detail}`.trim() || digest,
    kind,
    state,
    ...toOffsets(span, origin),
    segments: span.segments.map((segment) => ({ phase: segment.phase, ...toOffsets(segment, origin) })),
    action: digest === '' ? undefined : { instance, digest },
  };
}

async function toColumns(
  all: readonly AttemptSpan[],
  origin: number,
): Promise<Pick<TimelineColumns, 'texts' | 'states' | 'phases' | 'spans' | 'segments'>> {
  const textIds = new Map<string, number>();
  const intern = (text: string): number => textIds.get(text) ?? textIds.set(text, textIds.size).size - 1;
  const withWholeDigest = new Set(keepLongest(all, MAX_WHOLE_DIGESTS));
  const spans: TimelineColumns['spans'] = {
    startMs: [],
    durationMs: [],
    state: [],
    target: [],
    detail: [],
    instance: [],
    digest: [],
    segmentCount: [],
  };
  const segments: TimelineColumns['segments'] = { phase: [], offsetMs: [], durationMs: [] };
  await forEachYielding(all, (span) => {
    const { startMs, durationMs } = toOffsets(span, origin);
    spans.startMs.push(startMs);
    spans.durationMs.push(durationMs);
    spans.state.push(STATES.indexOf(span.state));
    spans.target.push(intern(span.target));
    spans.detail.push(intern(span.detail));
    spans.instance.push(intern(span.instance));
    spans.digest.push(withWholeDigest.has(span) ? span.digest : getHashPrefix(span.digest));
    spans.segmentCount.push(span.segments.length);
    for (const segment of span.segments) {
      const offsets = toOffsets(segment, span.start);
      segments.phase.push(PHASES.indexOf(segment.phase));
      segments.offsetMs.push(offsets.startMs);
      segments.durationMs.push(offsets.durationMs);
    }
  });
  return { texts: [...textIds.keys()], states: STATES, phases: PHASES, spans, segments };
}

/** A digest has the form `[FUNCTION/]HASH/SIZE`. */
function getHashPrefix(digest: string): string {
  const start = digest.lastIndexOf('/', digest.lastIndexOf('/') - 1) + 1;
  return digest.slice(start, start + HASH_PREFIX_LENGTH);
}

/** The duration is that between the rounded times, so that rounding does not make neighbours overlap. */
function toOffsets({ start, end }: TimeInterval, origin: number): { startMs: number; durationMs: number } {
  const startMs = roundToTenth(start - origin);
  return { startMs, durationMs: roundToTenth(roundToTenth(end - origin) - startMs) };
}

function roundToTenth(ms: number): number {
  return Math.round(ms * 10) / 10;
}
