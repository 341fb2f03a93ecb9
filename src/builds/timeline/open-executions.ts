import { isUnfinished, type RequestSpans } from './request-spans.ts';
import { type AttemptSpan, addSegment } from './span.ts';

/**
 * An execution that a build is still waiting for. A call is recorded only when it ends, so these come from the scheduler.
 * Times are by the server's clock.
 */
export interface OpenExecution {
  readonly instance: string;
  readonly digest: string;
  readonly target: string;
  readonly mnemonic: string;
  /** When the job was queued, which may have been for another build. */
  readonly queuedAt: number;
  /** When a worker took the job, or null while it is queued. */
  readonly startedAt: number | null;
}

/** Draws each open execution up to `now`, as part of its action's latest attempt if that has no result yet. */
export function addOpenExecutions(
  { spans, remote }: RequestSpans,
  executions: readonly OpenExecution[],
  { buildStart, now }: { buildStart: number; now: number },
): void {
  if (executions.length === 0) return;
  const latest = new Map(spans.map((span) => [`${span.digest} ${span.instance}`, span]));
  for (const { instance, digest, target, mnemonic, queuedAt, startedAt } of executions) {
    const key = `${digest} ${instance}`;
    const known = latest.get(key);
    const continues = known && isUnfinished(known);
    // The execution may have ended, and been recorded, since the scheduler was asked.
    if (known && !continues && remote.has(known) && known.end > queuedAt) continue;
    const from = Math.min(now, Math.max(queuedAt, continues ? known.end : buildStart));
    const span: AttemptSpan = continues
      ? known
      : { state: 'queued', target, detail: mnemonic, instance, digest, start: from, end: from, segments: [] };
    if (span.state === 'missed') addSegment(span, 'prepare', span.start, from);
    const workerStart = Math.min(now, Math.max(from, startedAt ?? now));
    addSegment(span, 'queue', from, workerStart);
    if (startedAt !== null) addSegment(span, 'run', workerStart, now);
    span.state = startedAt === null ? 'queued' : 'running';
    if (!continues) spans.push(span);
    latest.set(key, span);
    remote.add(span);
  }
}
