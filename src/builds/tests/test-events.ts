import { durationMs } from '@bufbuild/protobuf/wkt';
import * as bazel from '../../protocol/proto/bazel-events.ts';
import type { EventSink } from '../events/event-sink.ts';
import { clampMs, toEpochMs } from '../events/facts.ts';
import { toStorableText } from '../tables.ts';
import type { FileRef, TargetStatus, TestRun } from '../views.ts';

const MAX_NAME_LENGTH = 128;
/** These parts of an attempt's `timing_breakdown` come before its run. */
const WAIT_PARTS = ['parseTime', 'networkTime', 'uploadTime', 'queueTime', 'setupTime'];

const { TestStatus } = bazel;
const TEST_STATUSES: Partial<Record<bazel.TestStatus, TargetStatus>> = {
  [TestStatus.PASSED]: 'passed',
  [TestStatus.FLAKY]: 'flaky',
  [TestStatus.TIMEOUT]: 'timeout',
  [TestStatus.FAILED]: 'failed',
  [TestStatus.REMOTE_FAILURE]: 'failed',
  [TestStatus.FAILED_TO_BUILD]: 'failed',
};
const FAULTS: Partial<Record<bazel.TestStatus, TestRun['fault']>> = {
  [TestStatus.REMOTE_FAILURE]: 'infrastructure',
  [TestStatus.FAILED_TO_BUILD]: 'not-built',
};

/** What Bazel says about one configuration. It is stored as a `configuration` item that is named by Bazel's id. */
export interface ConfigurationFacts {
  /** The name of the configuration's output directory, such as `k8-fastbuild`. */
  readonly mnemonic: string;
  readonly platform: string;
}

/**
 * Applies a `configuration`, `testResult` or `testSummary` event. `label` is the event's target, and `itemName` orders
 * the event among the build's others.
 */
export function addTestEvent(
  sink: EventSink,
  { id, payload: { case: kind, value } }: bazel.BuildEvent,
  { label, itemName, reportedAt }: { label: string; itemName: string; reportedAt: number },
): void {
  if (kind === 'configuration' && id?.id.case === 'configuration') {
    sink.addItem('configuration', '', toStorableText(id.id.value.id, MAX_NAME_LENGTH), {
      mnemonic: toStorableText(value.mnemonic, MAX_NAME_LENGTH),
      platform: toStorableText(value.platformName, MAX_NAME_LENGTH),
    } satisfies ConfigurationFacts);
  } else if (kind === 'testResult' && id?.id.case === 'testResult') {
    const run = toTestRun(id.id.value, value, sink.collectFileRefs(value.testActionOutput, label));
    sink.addItem('test-run', label, itemName, { ...run, reportedAt } satisfies TestRun);
    sink.targets.add(label, { is_test: 1, started_at: run.startedAt, duration_ms: run.durationMs });
  } else if (kind === 'testSummary') {
    sink.targets.add(label, {
      status: TEST_STATUSES[value.overallStatus] ?? 'skipped',
      is_test: 1,
      cached: isWhollyCached(value) ? 1 : 0,
    });
  }
}

/**
 * Bazel reuses a result that passed on retry, and still counts its failed attempts in `total_run_count`. So the cached
 * results are compared with the runs and shards, where Bazel gives those.
 */
function isWhollyCached({ totalNumCached, totalRunCount, runCount, shardCount }: bazel.TestSummary): boolean {
  const results = runCount * Math.max(1, shardCount) || totalRunCount;
  return results > 0 && totalNumCached >= results;
}

function toTestRun(
  { run, shard, attempt, configuration }: bazel.BuildEventId_TestRun,
  result: bazel.TestResult,
  files: FileRef[],
): TestRun {
  const { testAttemptDuration: duration, testAttemptDurationMillis: ms } = result;
  return {
    run,
    shard,
    attempt,
    configuration: toStorableText(configuration?.id ?? '', MAX_NAME_LENGTH),
    status: TEST_STATUSES[result.status] ?? 'skipped',
    fault: FAULTS[result.status],
    startedAt: toEpochMs(result.testAttemptStart, result.testAttemptStartMillisEpoch),
    waitMs: sumWait(result),
    durationMs: clampMs(duration ? durationMs(duration) : Number(ms)),
    cached: result.cachedLocally || (result.executionInfo?.cachedRemotely ?? false),
    files,
  };
}

/** A strategy that does not measure its queue gives that time as 0, so 0 counts as unknown. */
function sumWait({ executionInfo }: bazel.TestResult): number | undefined {
  const parts = executionInfo?.timingBreakdown?.child ?? [];
  const getMs = (name: string): number => {
    const time = parts.find((part) => part.name === name)?.time;
    return time ? clampMs(durationMs(time)) : 0;
  };
  return getMs('queueTime') > 0 ? WAIT_PARTS.reduce((sum, name) => sum + getMs(name), 0) : undefined;
}
