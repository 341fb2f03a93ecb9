import { redactText } from '../../builds/events/redact.ts';
import type { BuildRow } from '../../builds/tables.ts';
import type { BuildView } from '../../builds/views.ts';
import type { RunSpec } from '../../protocol/proto/runs.ts';
import { getRunState, type RunProgress, type StepStartRecord } from './progress.ts';
import type { PhaseView, RunView, SetupPhaseView, StepView } from './views.ts';

/* Divides a CI run's duration and its log among its phases. Each starts where the last one ended, so they add up. */

/** A time since the run was created, and a place in its console log. */
interface Boundary {
  readonly ms: number;
  readonly offset: number;
}

const MAX_COMMAND_LENGTH = 4096;

export function describePhases(
  { steps: scripts, skipCheckout }: RunSpec,
  { attempt, begun = [] }: RunProgress,
  build: BuildRow,
  { durationMs, queuedMs = 0, facts }: BuildView,
): Pick<RunView, 'setup' | 'steps'> {
  const state = getRunState(build);
  const isWaiting = build.queued_since > 0;
  const end = { ms: durationMs, offset: build.console_bytes };
  const toBoundary = (at: number, offset: number, previous: Boundary): Boundary => ({
    ms: Math.min(durationMs, Math.max(previous.ms, at - build.created_at)),
    offset,
  });
  // A phase with a start and no end is the one that the run is in, or ended in.
  const toPhase = (start: Boundary | undefined, next: Boundary | undefined): PhaseView => {
    if (!start) return { state: build.outcome ? 'skipped' : 'queued' };
    const { ms, offset } = next ?? end;
    return { state: next ? 'succeeded' : state, durationMs: ms - start.ms, log: { start: start.offset, end: offset } };
  };

  // All of the run's waits are shown as one, before its attempts.
  const queueEnd = { ms: queuedMs, offset: 0 };
  const attemptStart = attempt?.isRetry ? toBoundary(attempt.at, attempt.logBytes, queueEnd) : queueEnd;
  const workspaceStart = isWaiting ? undefined : attemptStart;
  const skewMs = estimateSkew(attempt?.at, begun);
  const starts: Boundary[] = [];
  for (const { at, offset } of isWaiting ? [] : begun)
    starts.push(toBoundary(at + skewMs, offset, starts.at(-1) ?? attemptStart));

  // An older server did not record when the wait ended.
  const knowsWait = isWaiting || attempt !== undefined;
  const hasEarlierAttempts = isWaiting ? attempt !== undefined : attempt?.isRetry;
  const setup: SetupPhaseView[] = [];
  if (knowsWait) setup.push({ kind: 'queue', state: isWaiting ? state : 'succeeded', durationMs: queuedMs });
  if (hasEarlierAttempts)
    setup.push({ kind: 'earlier-attempts', ...toPhase(queueEnd, workspaceStart), state: 'failed' });
  setup.push(
    { kind: knowsWait ? 'workspace' : 'queue-and-workspace', ...toPhase(workspaceStart, starts[0]) },
    { kind: skipCheckout ? 'bazel-setup' : 'checkout', ...toPhase(starts[0], starts[1]) },
  );

  // `exit` is the name of a gRPC code if the run ended with an error, and not because a step exited.
  const exitCode = /^-?\d+$/.test(facts.exit ?? '') ? Number(facts.exit) : undefined;
  const steps = ['', ...scripts].map((script, index): StepView => {
    const phase = toPhase(index === 0 ? workspaceStart : starts[index], starts[index + 1]);
    return {
      ...phase,
      command: redactText(script).slice(0, MAX_COMMAND_LENGTH),
      startedAt: phase.log && (begun[index]?.at ?? build.created_at + attemptStart.ms),
      exitCode: phase.state === 'failed' && index > 0 ? exitCode : undefined,
    };
  });
  return { setup, steps };
}

/**
 * Returns how far the server's clock is ahead of the runner's. It is 0 unless the runner's times are impossible: a step
 * cannot start before its attempt did, or after the server heard of it.
 */
function estimateSkew(attemptStart: number | undefined, begun: readonly StepStartRecord[]): number {
  const [first] = begun;
  if (attemptStart === undefined || !first) return 0;
  const shortestDelay = Math.min(...begun.map(({ at, heardAt = at }) => heardAt - at));
  return shortestDelay < 0 || first.at < attemptStart ? shortestDelay : 0;
}
