import type { ExecutionTimes } from '../../cache/services/request-observer.ts';
import { getEndMs, roundMs, type TimeSpan } from './spans.ts';
import type { TimedAction, TimePart, TimeParts } from './views.ts';

/** Where spans overlap, the time counts for the part that comes first here. A local run contains its wait, for example. */
const PARTS_BY_PRIORITY: readonly TimePart[] = [
  'workerQueue',
  'localQueue',
  'workerTransfer',
  'remoteRun',
  'download',
  'upload',
  'lookup',
  'localRun',
  'other',
];

export interface PartSpan extends TimeSpan {
  readonly part: TimePart;
}

/** Returns the parts of a duration of which nothing is known yet. */
export function createTimeParts(durationMs = 0): TimeParts {
  return {
    workerQueue: 0,
    localQueue: 0,
    lookup: 0,
    upload: 0,
    download: 0,
    workerTransfer: 0,
    remoteRun: 0,
    localRun: 0,
    other: durationMs,
  };
}

export function addTimeParts(sum: TimeParts, added: TimeParts): void {
  for (const part of PARTS_BY_PRIORITY) sum[part] += added[part];
}

export function roundTimeParts(parts: TimeParts): TimeParts {
  const rounded = createTimeParts();
  for (const part of PARTS_BY_PRIORITY) rounded[part] = roundMs(parts[part]);
  return rounded;
}

export function getRunMs({ remoteRun, localRun }: TimeParts): number {
  return remoteRun + localRun;
}

/** Returns how long an action's command ran. Without a profile, Bazel gives only the whole time of a local action. */
export function measureWork({ parts, durationMs, cache }: TimedAction, hasProfile: boolean): number {
  return !hasProfile && parts.other === durationMs && cache !== 'hit' ? durationMs : getRunMs(parts);
}

/** Raises a part to `ms`, as far as `other` has time left to give. */
export function attributeTime(parts: TimeParts, part: TimePart, ms: number): void {
  const moved = Math.min(parts.other, Math.max(0, ms - parts[part]));
  parts.other -= moved;
  parts[part] += moved;
}

/** Fills in what Kiln measured of an action's remote executions. A profile lacks the phases of under 50 ms, or all. */
export function attributeExecutions(parts: TimeParts, executions: readonly ExecutionTimes[]): void {
  const measured = createTimeParts();
  for (const { queuedMs, runMs, inputFetchMs, outputUploadMs } of executions) {
    measured.workerQueue += queuedMs;
    measured.remoteRun += runMs;
    measured.workerTransfer += inputFetchMs + outputUploadMs;
  }
  attributeParts(parts, measured);
}

function attributeParts(parts: TimeParts, known: TimeParts): void {
  for (const part of PARTS_BY_PRIORITY) if (part !== 'other') attributeTime(parts, part, known[part]);
}

/** Returns the same parts for a duration that may be slightly longer or shorter than their sum. */
export function fitTimeParts(parts: TimeParts, durationMs: number): TimeParts {
  const fitted = createTimeParts(durationMs);
  attributeParts(fitted, parts);
  return fitted;
}

/** Divides the time of `whole` among the spans that start inside it. */
export function splitTime(whole: TimeSpan, spans: readonly PartSpan[]): TimeParts {
  const edges = spans.flatMap((span) => {
    const rank = PARTS_BY_PRIORITY.indexOf(span.part);
    return [
      { at: span.startMs, rank, change: 1 },
      { at: Math.min(getEndMs(span), getEndMs(whole)), rank, change: -1 },
    ];
  });
  const parts = createTimeParts();
  const openCounts = PARTS_BY_PRIORITY.map(() => 0);
  let reached = whole.startMs;
  for (const { at, rank, change } of edges.sort((a, b) => a.at - b.at)) {
    parts[PARTS_BY_PRIORITY[openCounts.findIndex((count) => count > 0)] ?? 'other'] += at - reached;
    openCounts[rank] = (openCounts[rank] as number) + change;
    reached = at;
  }
  parts.other += getEndMs(whole) - reached;
  return parts;
}
