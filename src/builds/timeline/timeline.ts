import { MINUTE } from '../../lib/units.ts';
import { getBuildState } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import type { ActionSources } from '../history/build-actions.ts';
import { readJsonItems } from '../items.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts, BuildState } from '../views.ts';
import { getBuildPeriod, getClockOffset } from './client-clock.ts';
import type { FailedAction } from './failed-actions.ts';
import { applyExecutionLog, applyFailures, type PeriodConverter } from './local-runs.ts';
import { addOpenExecutions, type OpenExecution } from './open-executions.ts';
import { listRequestSpans } from './request-spans.ts';
import { type AttemptSpan, addSegment, type TimeInterval } from './span.ts';
import { listTestSpans, type TestSpans } from './test-spans.ts';

export type TimelineDeps = Pick<BuildsDeps, 'db'> & ActionSources;

export interface TimelineSources {
  readonly build: BuildRow;
  readonly openExecutions: readonly OpenExecution[];
  /** The server's time. */
  readonly now: number;
}

/** Everything that is known of when a build did what, by the server's clock. */
export interface Timeline {
  readonly period: TimeInterval;
  readonly actions: AttemptSpan[];
  readonly tests: AttemptSpan[];
  readonly notes: string[];
}

const MAX_FAILED_ACTIONS = 10_000;
/** A time from the client that is further than this outside the build is wrong, and would stretch the whole axis. */
const MAX_CLOCK_ERROR = MINUTE;

/** Joins a build's requests, its open executions, its execution log and its events. It runs in the analysis thread. */
export async function loadTimeline(
  deps: TimelineDeps,
  { build, openExecutions, now }: TimelineSources,
  signal: AbortSignal,
): Promise<Timeline> {
  const facts: BuildFacts = JSON.parse(build.facts);
  // A build that sends no events counts as ended when it falls silent, although it may be waiting for a long action.
  const state = openExecutions.length > 0 ? 'running' : getBuildState(build, now);
  const period = getBuildPeriod(build, facts, state === 'running' ? now : undefined);
  const offset = getClockOffset(build, facts);
  const toPeriod: PeriodConverter = (startedAt, durationMs) => {
    const start = startedAt + offset;
    const end = start + Math.max(0, durationMs);
    const isCredible = start > period.start - MAX_CLOCK_ERROR && end < period.end + MAX_CLOCK_ERROR;
    return startedAt > 0 && isCredible ? { start, end } : undefined;
  };

  const requests = await listRequestSpans(build.id, await deps.requestLogs.getTable(build));
  signal.throwIfAborted();
  const storesResults =
    requests.remote.size > 0 || requests.spans.some(({ state }) => state === 'waited-and-ran' || state === 'uploaded');
  addOpenExecutions(requests, openExecutions, { buildStart: period.start, now });
  const { log, problem } = await deps.executionLogs.load(build, signal);
  if (log) await applyExecutionLog(requests, log, toPeriod);
  const tests = await listTestSpans(deps, build.id, requests.spans, toPeriod);
  const prefix = { build: build.id, kind: 'failed-action' } as const;
  const failures = (await readJsonItems<FailedAction>(deps.db.query, prefix, MAX_FAILED_ACTIONS)).map(
    ({ label, mnemonic, startedAt, endedAt }) => ({
      target: label,
      mnemonic,
      run: endedAt > startedAt ? toPeriod(startedAt, endedAt - startedAt) : undefined,
    }),
  );
  applyFailures(requests.spans, [...failures, ...tests.failures]);
  markUnfinished(requests.spans, state, storesResults ? period.end : undefined);
  return { period, actions: requests.spans, tests: tests.spans, notes: listNotes(tests, problem) };
}

/**
 * Marks the actions that have no result because their build has not ended, or ended early. They are drawn up to `until`.
 * That is undefined for a build that has stored no result, since its client may just not upload any.
 */
function markUnfinished(spans: readonly AttemptSpan[], buildState: BuildState, until: number | undefined): void {
  if (buildState === 'succeeded' || buildState === 'ended') return;
  const lastAttempts = new Map(spans.map((span) => [span.digest, span]));
  for (const span of lastAttempts.values()) {
    if (span.state !== 'missed') continue;
    // Most misses of a failed build whose client uploads nothing ran to their end.
    if (until === undefined && buildState === 'failed') continue;
    span.state = buildState === 'running' ? 'pending' : 'stopped';
    if (until !== undefined) addSegment(span, 'unknown', span.start, until);
  }
}

function listNotes({ untimedCount, isCut }: TestSpans, logProblem: string | undefined): string[] {
  const attempts = untimedCount === 1 ? '1 test attempt' : `${untimedCount.toLocaleString('en-US')} test attempts`;
  return [
    untimedCount > 0 && `Not shown: ${attempts} whose start was not recorded, or lies outside the build.`,
    isCut && 'Not shown: the test attempts after the first 100,000, in order of label.',
    logProblem,
  ].filter((note) => typeof note === 'string');
}
