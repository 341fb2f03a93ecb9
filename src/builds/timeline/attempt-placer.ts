import { findFirstAt } from '../profile/spans.ts';
import type { TestRun } from '../views.ts';
import type { PeriodConverter } from './local-runs.ts';
import { type AttemptSpan, compareStarts, type TimeInterval } from './span.ts';

/** Bazel reports an attempt within this time of the end of its last action, even on a busy machine. */
const MAX_REPORT_DELAY_MS = 500;
/** Times from two clocks that have been matched may still be out by this much. */
const CLOCK_TOLERANCE_MS = 20;
const MAX_CANDIDATES = 8;

/**
 * Finds when the attempts of one test ran. An attempt's event gives the time at which Bazel began to deal with it and
 * the length of its run, but not always the wait for a worker or for local resources that lies between the two.
 */
export class AttemptPlacer {
  readonly #toPeriod: PeriodConverter;
  /** The runs of the test's actions by their length in milliseconds, each list with the latest first. */
  readonly #runsByDuration = new Map<number, TimeInterval[]>();
  readonly #actionsByEnd: AttemptSpan[];

  constructor(actions: readonly AttemptSpan[], toPeriod: PeriodConverter) {
    this.#toPeriod = toPeriod;
    this.#actionsByEnd = actions.toSorted((a, b) => a.end - b.end);
    const runs = actions.flatMap(({ segments }) => segments.filter(({ phase }) => phase === 'run'));
    for (const run of runs.sort(compareStarts).reverse()) {
      const durationMs = Math.round(run.end - run.start);
      if (!this.#runsByDuration.has(durationMs)) this.#runsByDuration.set(durationMs, []);
      this.#runsByDuration.get(durationMs)?.push(run);
    }
  }

  /** Returns the attempt's run, or undefined if it cannot be placed. Attempts must come in order of their start. */
  place({ startedAt = 0, reportedAt = 0, waitMs, durationMs }: Omit<TestRun, 'files'>): TimeInterval | undefined {
    const exact = this.#takeRun(durationMs);
    if (exact) return exact;
    if (startedAt > 0 && waitMs !== undefined) return this.#toPeriod(startedAt + waitMs, durationMs);
    const earliest = this.#toPeriod(startedAt, durationMs);
    const report = this.#toPeriod(reportedAt, 0);
    if (!earliest || !report) return earliest;
    // If the test wrote no test.xml, Bazel makes one in a second action before it reports, and that may wait too.
    const xmlAction = this.#listLastEndedBefore(report.end + CLOCK_TOLERANCE_MS).findLast(
      ({ start, end }) => end > report.end - MAX_REPORT_DELAY_MS && start > earliest.end - CLOCK_TOLERANCE_MS,
    );
    const end = Math.max(earliest.end, xmlAction?.start ?? report.end);
    return { start: end - durationMs, end };
  }

  /** Takes the earliest unused run of this length, as a worker or the execution log timed it, to within 1 ms. */
  #takeRun(durationMs: number): TimeInterval | undefined {
    const take = (ms: number): TimeInterval | undefined => this.#runsByDuration.get(ms)?.pop();
    return take(durationMs) ?? take(durationMs + 1) ?? take(durationMs - 1);
  }

  #listLastEndedBefore(time: number): AttemptSpan[] {
    const count = findFirstAt(this.#actionsByEnd, ({ end }) => end, time);
    return this.#actionsByEnd.slice(Math.max(0, count - MAX_CANDIDATES), count);
  }
}
