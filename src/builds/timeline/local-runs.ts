import { forEachRangeYielding } from '../../lib/async/yield.ts';
import type { ExecutionLog } from '../execution-log/execution-log.ts';
import { isUnfinished, type RequestSpans } from './request-spans.ts';
import { type AttemptSpan, addSegment, compareStarts, groupSpans, type TimeInterval } from './span.ts';

/*
 * The server sees an action that runs on the client only when it is looked up and when its result is uploaded. The code
 * here completes such spans from what the client itself reports.
 */

/** A failure that the build's events report. They do not give the action's digest. */
export interface ReportedFailure {
  readonly target: string;
  readonly mnemonic: string;
  /** When the action ran, if that is known. */
  readonly run: TimeInterval | undefined;
}

/** Converts a period that the client reported to the server's clock. Returns undefined if it is not in the build. */
export type PeriodConverter = (startedAt: number, durationMs: number) => TimeInterval | undefined;

/** Gives the local actions their times from the execution log, and adds those that the build made no request about. */
export async function applyExecutionLog(
  { spans, remote }: RequestSpans,
  log: ExecutionLog,
  toPeriod: PeriodConverter,
): Promise<void> {
  const attempts = groupSpans(
    spans.filter(({ state }) => state !== 'hit'),
    ({ digest }) => digest,
  );
  const applySpawn = (position: number): void => {
    const spawn = log.getSpawn(position);
    // The log gives a hit the start of the run that it reuses.
    if (spawn.outcome === 'hit') return;
    const { digest } = spawn;
    const remaining = attempts.get(digest) ?? [];
    let known = remaining.shift();
    if (known && remote.has(known)) {
      // A remote execution keeps the scheduler's times, which are more exact than the log's.
      if (!isUnfinished(known) || spawn.runMs === 0) return;
      // The log has a run although the execution was cancelled, so the local run won a race of dynamic execution.
      known = remaining[0]?.state === 'uploaded' ? remaining.shift() : undefined;
    }
    const run = spawn.runMs > 0 ? toPeriod(spawn.startedAt, spawn.runMs) : undefined;
    const state = spawn.outcome === 'failed' ? 'failed' : 'ran-locally';
    if (!run) {
      if (known && state === 'failed') known.state = state;
      return;
    }
    const { target, mnemonic: detail } = spawn;
    const span: AttemptSpan = known ?? {
      state,
      target,
      detail,
      instance: log.instance,
      digest: '',
      ...run,
      segments: [],
    };
    if (!known) spans.push(span);
    addLocalRun(span, run);
    span.state = state;
  };
  await forEachRangeYielding(log.spawnCount, (start, end) => {
    for (let position = start; position < end; position++) applySpawn(position);
  });
}

/** Marks as failed the actions that the events report, unless an execution or the execution log has done so already. */
export function applyFailures(spans: AttemptSpan[], failures: readonly ReportedFailure[]): void {
  if (failures.length === 0) return;
  const getKey = ({ target, detail }: Pick<AttemptSpan, 'target' | 'detail'>): string => `${target} ${detail}`;
  const failed = groupSpans(
    spans.filter(({ state }) => state === 'failed'),
    getKey,
  );
  const missed = groupSpans(spans.filter(({ state }) => state === 'missed').sort(compareStarts), getKey);
  const ambiguous = new Set<string>();
  const ordered = failures.toSorted((a, b) => (a.run?.start ?? 0) - (b.run?.start ?? 0));
  for (const { target, mnemonic: detail, run } of ordered) {
    const key = getKey({ target, detail });
    if (failed.get(key)?.pop()) continue;
    const candidates = missed.get(key) ?? [];
    const [first, second] = candidates;
    if (second && (!run || second.start < run.start)) ambiguous.add(key);
    const known = first && (!run || first.start <= run.end) ? candidates.shift() : undefined;
    if (known && !ambiguous.has(key)) {
      known.state = 'failed';
      if (run) addLocalRun(known, run);
    } else if (run) {
      // The target made no request, or several of its actions left no result and any of them may have failed. So the
      // failure gets no digest. It replaces one of those actions' spans, so that no action is drawn twice.
      const span: AttemptSpan = known ?? {
        state: 'failed',
        target,
        detail,
        instance: '',
        digest: '',
        ...run,
        segments: [],
      };
      Object.assign(span, run, { state: 'failed', digest: '' });
      addLocalRun(span, run);
      if (!known) spans.push(span);
    } else if (known) Object.assign(known, { state: 'failed', digest: '' });
  }
}

/** Before the run the action waited on the client. If its span goes on afterwards, it was uploading its result. */
function addLocalRun(span: AttemptSpan, run: TimeInterval): void {
  const uploadEnd = span.state === 'missed' ? run.end : span.end;
  addSegment(span, 'local-queue', span.start, run.start);
  addSegment(span, 'run', run.start, run.end);
  addSegment(span, 'upload', run.end, uploadEnd);
}
