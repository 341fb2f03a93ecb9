import type { ActionSummary } from '../requests/action-summaries.ts';
import type { ActionVersion } from './action-comparer.ts';
import type { RootCauseReason } from './views.ts';
import { MISS_NOTES } from './wording.ts';

/** A reason for a miss that shows in the action itself or in other runs of it, and so needs no comparison. */
export interface RerunReason {
  readonly reason: Extract<RootCauseReason, 'not-cached' | 'evicted' | 'outputs-evicted' | 'purged'>;
  readonly note?: string;
  /** True if this may be a side effect of a change to the action. If a change is found, it is reported instead. */
  readonly mayHideChange?: boolean;
  /** What another build did with the same action. */
  readonly baseline?: ActionSummary;
}

interface RerunFacts {
  readonly summary: ActionSummary;
  readonly version: ActionVersion | undefined;
  /** What other builds did with the same action, newest first. */
  readonly runs: readonly ActionSummary[];
  /** An earlier build that stored the action's result in another cache scope. */
  readonly inOtherScope: ActionSummary | undefined;
  /** The options of the Bazel command, if the build reported them. */
  readonly options: readonly string[];
}

const NO_TEST_CACHE = /^(?:--nocache_test_results|--cache_test_results=(?:no|false|0)|-t-)$/;
/** With `--runs_per_test`, each run's outputs are in a directory with such a name. */
const REPEATED_RUN = /[/_]run_\d+_of_\d+\//;

export function findRerunReason(facts: RerunFacts): RerunReason | undefined {
  const { summary, version, runs, inOtherScope } = facts;
  // A run counts as earlier if it ended before this one started, with 1 ms of tolerance.
  const earlier = runs.filter(({ end }) => end <= summary.start + 1);
  const [latest] = earlier;
  const notCached = (note: string, mayHideChange = false): RerunReason => ({
    reason: 'not-cached',
    note,
    baseline: latest ?? runs[0],
    mayHideChange,
  });
  const isCacheable = version?.isCacheable ?? true;
  if (summary.mnemonic === 'TestRunner' && (!isCacheable || !summary.looked)) {
    const note = explainUncachedTest(facts, latest);
    return notCached(note, note === MISS_NOTES.testRunAgain && !latest);
  }
  if (!isCacheable) return notCached(summary.localId ? MISS_NOTES.local : MISS_NOTES.doNotCache);
  if (!summary.looked) return notCached(MISS_NOTES.didNotLook);
  const stored = earlier.find(({ outcome, localId }) => (outcome === 'hit' || outcome === 'ran') && !localId);
  // `withheld` means that the cache had a result and did not serve it: an output was evicted, or an admin purged it.
  if (summary.withheld) return { reason: summary.withheld, baseline: stored };
  if (stored) return { reason: 'evicted', baseline: stored };
  if (inOtherScope) return { reason: 'not-cached', note: MISS_NOTES.otherScope, baseline: inOtherScope };
  if (latest?.outcome === 'failed') return notCached(MISS_NOTES.failedBefore);
  if (latest) return notCached(MISS_NOTES.neverStored, true);
  return runs.length > 0 ? notCached(MISS_NOTES.stillRunning, true) : undefined;
}

/** Bazel does not look a test up, and marks it `do_not_cache`, for several reasons. */
function explainUncachedTest({ summary, version, options }: RerunFacts, latest: ActionSummary | undefined): string {
  if ([summary.output, ...(version?.outputs ?? [])].some((path) => REPEATED_RUN.test(path))) {
    return MISS_NOTES.runsPerTest;
  }
  if (options.some((option) => NO_TEST_CACHE.test(option))) return MISS_NOTES.testCacheOff;
  if (options.includes('--noremote_accept_cached')) return MISS_NOTES.didNotLook;
  return latest?.outcome === 'failed' ? MISS_NOTES.testFailedBefore : MISS_NOTES.testRunAgain;
}
