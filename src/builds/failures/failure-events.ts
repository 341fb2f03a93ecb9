import * as bazel from '../../protocol/proto/bazel-events.ts';
import type { EventSink } from '../events/event-sink.ts';
import { toStorableText } from '../tables.ts';
import { FAILED_STEP } from '../targets.ts';
import type { BuildProblem } from '../views.ts';
import type { FailureRecord } from './target-failure.ts';

const MAX_MESSAGE_LENGTH = 8192;
const MAX_CAUSES = 20;

const { Aborted_Reason: Abort, TestStatus } = bazel;
const FAILURE_ABORT_REASONS = [
  Abort.LOADING_FAILURE,
  Abort.ANALYSIS_FAILURE,
  Abort.INTERNAL,
  Abort.OUT_OF_MEMORY,
  Abort.REMOTE_ENVIRONMENT_FAILURE,
  Abort.TIME_OUT,
];
const TEST_FAILURES = [TestStatus.FAILED, TestStatus.TIMEOUT, TestStatus.REMOTE_FAILURE];

/** Records the failure that an event reports, if any. `label` is the event's target, and `itemName` orders the event. */
export function addFailureEvent(
  sink: EventSink,
  { id, children, payload: { case: kind, value } }: bazel.BuildEvent,
  { label, itemName }: { label: string; itemName: string },
): void {
  const record = (problem: Omit<BuildProblem, 'label'>): void => {
    const message = toStorableText(problem.message, MAX_MESSAGE_LENGTH);
    if (message) sink.addItem('problem', '', itemName, { label, ...problem, message } satisfies BuildProblem);
    const causes = [...new Set(children.flatMap(getRootCause))];
    if (label === '' || (message === '' && causes.length === 0)) return;
    sink.addItem('failure', label, itemName, {
      hasProblem: message !== '',
      causes: causes.slice(0, MAX_CAUSES),
      isCut: causes.length > MAX_CAUSES,
    } satisfies FailureRecord);
  };
  const markUnbuilt = (): void => sink.targets.add(label, { status: 'failed', failed_step: FAILED_STEP.build });

  if (kind === 'action' && !value.success) {
    const streams = [value.stderr, value.stdout].filter((file) => file !== undefined);
    record({
      message: value.failureDetail?.message || `${value.type} failed with exit code ${value.exitCode}`,
      files: sink.collectFileRefs(streams, label),
      output: (id?.id.case === 'actionCompleted' && toStorableText(id.id.value.primaryOutput)) || undefined,
    });
  } else if (kind === 'completed' && !value.success) {
    markUnbuilt();
    // The message repeats that of the failed action, if there is one. For a missing source file there is none.
    const hasFailedAction = children.some((child) => child.id.case === 'actionCompleted');
    record({ message: hasFailedAction ? '' : (value.failureDetail?.message ?? ''), files: [] });
  } else if (kind === 'aborted' && FAILURE_ABORT_REASONS.includes(value.reason)) {
    if (id?.id.case === 'testResult' || id?.id.case === 'testSummary') sink.targets.add(label, { status: 'failed' });
    else markUnbuilt();
    record({ message: value.description, files: [] });
  } else if (kind === 'aborted') {
    // Bazel also aborts the event of a root cause that it has nothing to say about. That target was not skipped.
    if (!id || getRootCause(id).length === 0) sink.targets.add(label, { status: 'skipped' });
  } else if (kind === 'testSummary') {
    if (value.overallStatus === TestStatus.FAILED_TO_BUILD) markUnbuilt();
    else if (TEST_FAILURES.includes(value.overallStatus)) sink.targets.add(label, { failed_step: FAILED_STEP.test });
  }
}

/** A failed target's event announces its root causes as children with these kinds of id. */
function getRootCause({ id }: bazel.BuildEventId): string[] {
  const isCause = id.case === 'actionCompleted' || id.case === 'configuredLabel' || id.case === 'unconfiguredLabel';
  return isCause && id.value.label ? [toStorableText(id.value.label)] : [];
}
