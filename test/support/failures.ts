import { Aborted_Reason, TestStatus } from '../../src/protocol/proto/bazel-events.ts';
import { bazelEvent } from './build-events.ts';

/* The events by which Bazel 9 reports failures. */

export const failedAction = (label, message) =>
  bazelEvent('action', { failureDetail: { message } }, { actionCompleted: { label, primaryOutput: 'out.o' } });

/** `causes` are ids, such as `{ actionCompleted: { label } }`. */
export const failedTarget = (label, causes, message = 'spawn failed') =>
  bazelEvent('completed', { failureDetail: { message } }, { targetCompleted: { label } }, causes);

export const failedAnalysis = (id, description, causes = []) =>
  bazelEvent('aborted', { reason: Aborted_Reason.ANALYSIS_FAILURE, description }, id, causes);

export const configuredTest = (label) =>
  bazelEvent('configured', { targetKind: 'cc_test rule', testSize: 2 }, { targetConfigured: { label } });

export const failedTest = (label) =>
  bazelEvent('testSummary', { overallStatus: TestStatus.FAILED }, { testSummary: { label } });

export const failedBuild = (message) => bazelEvent('finished', { exitCode: { code: 1 }, failureDetail: { message } });
