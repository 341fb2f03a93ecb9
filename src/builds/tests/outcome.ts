import { DAY, SECOND } from '../../lib/units.ts';
import type { TestRun } from '../views.ts';
import type { FlakeKind, TestResultStatus } from './views.ts';

/** What the attempts of one test in one build add up to. Counts and times leave out cached attempts. */
export interface TestOutcome {
  readonly status: TestResultStatus;
  /** True if no attempt really ran. */
  readonly cached: boolean;
  readonly attempts: number;
  readonly failedAttempts: number;
  readonly durationMs: number;
  readonly failedMs: number;
  /** This is set if a shard both failed and passed. `costMs` is the time of such failures. */
  readonly flake?: Exclude<FlakeKind, 'same-inputs'>;
  readonly costMs: number;
  /** True if every shard that failed also passed. */
  readonly onlyFlaked: boolean;
}

/** An attempt that fails this shortly before an interrupted build ends was probably killed by the interruption. */
const INTERRUPTION_WINDOW = 2 * SECOND;
/** No attempt really takes this long, and the bound keeps sums over many builds within an integer column. */
const MAX_COUNTED_MS = 7 * DAY;

/** Returns true for a failure of the test itself, and not of its build or of the infrastructure. */
export function isFailedAttempt({ status, fault }: TestRun): boolean {
  return (status === 'failed' || status === 'timeout') && !fault;
}

export function isFailedResult({ status }: { status: TestResultStatus }): boolean {
  return status === 'failed' || status === 'timeout';
}

/**
 * Returns undefined if the attempts say nothing about the test: none of them failed by itself, and not all passed.
 * `interruptedAt` is when the build was cancelled, by the client's clock.
 */
export function computeOutcome(runs: readonly TestRun[], interruptedAt?: number): TestOutcome | undefined {
  const wasKilled = ({ startedAt, waitMs = 0, durationMs }: TestRun): boolean =>
    interruptedAt !== undefined &&
    (!startedAt || startedAt + waitMs + durationMs > interruptedAt - INTERRUPTION_WINDOW);
  const failures = runs.filter((run) => isFailedAttempt(run) && !wasKilled(run));
  const passes = runs.filter(({ status }) => status === 'passed');
  const getShard = ({ configuration, shard }: TestRun): string => `${configuration} ${shard}`;
  const getRun = (run: TestRun): string => `${getShard(run)} ${run.run}`;
  // An older release stored no configuration, so a repeated id means two configurations that cannot be told apart.
  const isAmbiguous = new Set(runs.map((run) => `${getRun(run)} ${run.attempt}`)).size < runs.length;
  const passedShards = new Set(isAmbiguous ? [] : passes.map(getShard));
  const passedRuns = new Set(isAmbiguous && failures.length > 0 ? [] : passes.map(getRun));

  const unrecovered = failures.filter((run) => !passedRuns.has(getRun(run)));
  if (unrecovered.length === 0 && (runs.length === 0 || runs.some((run) => !passedRuns.has(getRun(run)))))
    return undefined;
  const ran = [...failures, ...passes].filter(({ cached }) => !cached);
  const failed = failures.filter(({ cached }) => !cached);
  const flaked = failed.filter((run) => passedShards.has(getShard(run)));
  let status: TestResultStatus = failed.length > 0 ? 'flaky' : 'passed';
  if (unrecovered.length > 0) status = unrecovered.every((run) => run.status === 'timeout') ? 'timeout' : 'failed';
  const flake = flaked.some((run) => passedRuns.has(getRun(run))) ? 'retry' : 'runs';
  return {
    status,
    cached: ran.length === 0,
    attempts: ran.length,
    failedAttempts: failed.length,
    durationMs: ran.reduce((longest, { durationMs }) => Math.max(longest, durationMs), 0),
    failedMs: sumDurations(failed),
    flake: flaked.length > 0 ? flake : undefined,
    costMs: sumDurations(flaked),
    onlyFlaked: flaked.length > 0 && failures.every((run) => passedShards.has(getShard(run))),
  };
}

function sumDurations(runs: readonly TestRun[]): number {
  return Math.min(
    MAX_COUNTED_MS,
    runs.reduce((sum, { durationMs }) => sum + durationMs, 0),
  );
}
