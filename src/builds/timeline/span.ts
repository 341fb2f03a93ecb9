import type { SpanPhase, SpanState } from './views.ts';

/** A period by the server's clock, in milliseconds since the Unix epoch. */
export interface TimeInterval {
  start: number;
  end: number;
}

/** One attempt at an action or a test, while a timeline is being put together. */
export interface AttemptSpan extends TimeInterval {
  state: SpanState;
  readonly target: string;
  /** An action's mnemonic, or which shard, run and attempt of a test this is. */
  readonly detail: string;
  readonly instance: string;
  /** The action's digest, or empty if it is not known. */
  digest: string;
  readonly segments: (TimeInterval & { readonly phase: SpanPhase })[];
}

/** Adds a part to a span, and widens the span to cover it. A part that takes no time is left out, unless it is the run. */
export function addSegment(span: AttemptSpan, phase: SpanPhase, start: number, end: number): void {
  if (end <= start && phase !== 'run') return;
  span.segments.push({ phase, start, end });
  span.start = Math.min(span.start, start);
  span.end = Math.max(span.end, end);
}

export function groupSpans(
  spans: readonly AttemptSpan[],
  getKey: (span: AttemptSpan) => string,
): Map<string, AttemptSpan[]> {
  const groups = new Map<string, AttemptSpan[]>();
  for (const span of spans) {
    const key = getKey(span);
    const group = groups.get(key);
    if (group) group.push(span);
    else groups.set(key, [span]);
  }
  return groups;
}

export function compareStarts(a: TimeInterval, b: TimeInterval): number {
  return a.start - b.start;
}
