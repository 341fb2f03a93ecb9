import { splitDigest } from '../format.ts';
import { actionPageUrl, buildPageUrl } from '../urls.ts';
import type { SpanPhase, SpanState, TimelineColumns } from '../views.ts';
import { SPAN_COLORS, type SpanData, type SpanSegment, type SpanStyle } from './span-data.ts';

const { green, blue, red, amber, teal, purple, pink, grey } = SPAN_COLORS;
const UNSEEN = 'The server cannot see whether an action is waiting or running on the client.';

/** The run of an action has the style of its state, and its other phases have their own. The legend has this order. */
const STYLES: Record<SpanState | Exclude<SpanPhase, 'run' | 'unknown'>, SpanStyle & { note?: string }> = {
  hit: { label: 'Cache hit', color: green, note: 'This is the look-up, without the download of any outputs.' },
  prepare: { label: 'Looking up and sending inputs', color: 'light-dark(#d3c4a4, #7d7158)' },
  queue: { label: 'Waiting for a worker', color: grey, isWaiting: true },
  'local-queue': { label: 'Waiting on the client', color: grey, isWaiting: true },
  fetch: { label: 'Fetching inputs', color: teal },
  'ran-remotely': { label: 'Ran remotely', color: blue },
  'ran-locally': { label: 'Ran locally', color: 'light-dark(#5b5bd6, #8b8bf5)' },
  'waited-and-ran': {
    label: 'Waited and ran',
    color: 'light-dark(#6f8fb0, #7f9dbd)',
    note: 'Only the times of its requests are known, so this includes any wait for local resources or for a worker.',
  },
  uploaded: {
    label: 'Result uploaded',
    color: purple,
    note: 'It ran on the client without a look-up, so only the upload of its result is known.',
  },
  upload: { label: 'Uploading outputs', color: purple },
  failed: { label: 'Failed', color: red, isProminent: true },
  queued: { label: 'Queued', color: amber, isWaiting: true },
  running: { label: 'Running', color: amber, note: 'Its time on the worker includes fetching inputs.' },
  interrupted: {
    label: 'Interrupted',
    color: pink,
    isProminent: true,
    note: 'It was cancelled while a worker had it.',
  },
  cancelled: { label: 'Cancelled', color: pink, isWaiting: true },
  pending: { label: 'No result yet', color: amber, isWaiting: true, note: UNSEEN },
  stopped: { label: 'No result when the build stopped', color: pink, isWaiting: true, note: UNSEEN },
  missed: {
    label: 'Missed, no result',
    color: grey,
    note: 'Only its look-up is known. It never started, was stopped, or ran on a client that did not upload the result.',
  },
  'test-passed': { label: 'Test passed', color: green },
  'test-failed': { label: 'Test failed', color: red, isProminent: true },
  'test-unfinished': { label: 'Test did not finish', color: pink },
};
const STYLE_NAMES = Object.keys(STYLES);
const STYLE_LIST = Object.values(STYLES);
const TRACKS = ['Tests', 'Actions', 'Cache hits'];
/** A span in one of these states is as long as the work. Any other is measured only by its segments. */
const SELF_TIMED: SpanState[] = ['hit', 'waited-and-ran', 'test-passed', 'test-failed', 'test-unfinished'];
const KEY_HASH_LENGTH = 10;

/** Describes a build's timeline for the chart. */
export function toSpanData(
  build: string,
  { spans, segments, texts, states, phases, endMs }: TimelineColumns,
): SpanData {
  const count = spans.startMs.length;
  const getState = (span: number): SpanState => states[spans.state[span] as number] as SpanState;
  const getText = (column: number[], span: number): string => texts[column[span] as number] as string;
  const isTest = (span: number): boolean => getState(span).startsWith('test-');
  const stateStyles = states.map((state) => STYLE_NAMES.indexOf(state));
  const phaseStyles = phases.map((phase) => STYLE_NAMES.indexOf(phase));
  const style = new Uint8Array(count);
  const track = new Uint8Array(count);
  const waitMs = new Float64Array(count);
  const busyMs = new Float64Array(count);
  const firstSegments = new Uint32Array(count + 1);
  for (let span = 0, row = 0; span < count; span++) {
    const state = getState(span);
    style[span] = stateStyles[spans.state[span] as number] as number;
    track[span] = isTest(span) ? 0 : state === 'hit' ? 2 : 1;
    let waited = 0;
    let busy = SELF_TIMED.includes(state) ? (spans.durationMs[span] as number) : 0;
    for (const end = row + (spans.segmentCount[span] as number); row < end; row++) {
      const phase = phases[segments.phase[row] as number];
      if (phase === 'queue' || phase === 'local-queue') waited += segments.durationMs[row] as number;
      else if (phase === 'run') busy += segments.durationMs[row] as number;
    }
    waitMs[span] = waited;
    busyMs[span] = busy;
    firstSegments[span + 1] = row;
  }

  const getLabel = (span: number): string => {
    const target = getText(spans.target, span);
    const detail = getText(spans.detail, span);
    if (isTest(span)) return detail ? `${target} (${detail})` : target;
    return `${target} ${detail}`.trim() || (spans.digest[span] as string);
  };
  const getSegments = (span: number): SpanSegment[] => {
    const list: SpanSegment[] = [];
    for (let row = firstSegments[span] as number; row < (firstSegments[span + 1] as number); row++) {
      const phase = segments.phase[row] as number;
      list.push({
        style: (phases[phase] === 'run' || phases[phase] === 'unknown' ? style[span] : phaseStyles[phase]) as number,
        offsetMs: segments.offsetMs[row] as number,
        durationMs: segments.durationMs[row] as number,
      });
    }
    return list;
  };
  const getLink = (span: number): string | undefined => {
    const digest = spans.digest[span] as string;
    if (digest.includes('/')) return actionPageUrl({ instance: getText(spans.instance, span), digest }, { build });
    // The list of requests finds an action by the start of its hash, and links to its page.
    if (digest !== '') return buildPageUrl(build, { tab: 'requests', search: digest });
    const target = getText(spans.target, span);
    return target === '' ? undefined : buildPageUrl(build, { tab: 'targets', search: target });
  };
  const getNote = (span: number): string | undefined =>
    getState(span) === 'failed' && busyMs[span] === 0 && waitMs[span] === 0
      ? 'How long it ran is not known.'
      : STYLES[getState(span)].note;
  let keys: string[] | undefined;
  const getKey = (span: number): string => {
    keys ??= numberRepeats(spans.digest.map((digest, each) => shortenDigest(digest) || getLabel(each)));
    return keys[span] as string;
  };
  const { startMs, durationMs } = spans;
  const columns = { startMs, durationMs, style, track, waitMs, busyMs };
  return { ...columns, tracks: TRACKS, styles: STYLE_LIST, endMs, getLabel, getSegments, getLink, getNote, getKey };
}

function shortenDigest(digest: string): string {
  return (digest.includes('/') ? splitDigest(digest).hash : digest).slice(0, KEY_HASH_LENGTH);
}

/** Makes names unique. An action has one span for each attempt, and the later ones become `NAME~2` and so on. */
function numberRepeats(names: readonly string[]): string[] {
  const counts = new Map<string, number>();
  return names.map((name) => {
    const count = (counts.get(name) ?? 0) + 1;
    counts.set(name, count);
    return count === 1 ? name : `${name}~${count}`;
  });
}
