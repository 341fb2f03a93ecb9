import { create, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { Code } from '../../lib/errors.ts';
import type { ComputeResources } from '../../protocol/estimates.ts';
import { type ExecuteResponse, ExecuteResponseSchema } from '../../protocol/proto/reapi.ts';

/** The value of the label `outcome`. A failure is a non-zero exit code, and an error is any status but CANCELLED. */
export type JobOutcome = 'success' | 'failure' | 'cancelled' | 'error';

/** How a job ended. The response is encoded, so that it is cheap to send to the database thread. */
export interface JobEnding {
  readonly outcome: JobOutcome;
  /** The encoded `ExecuteResponse`. */
  readonly response: Uint8Array;
  /** The size for the action's next run, if this run showed one. */
  readonly learnedSize?: ComputeResources;
}

export const CANCELLED_STATUS = { code: Code.CANCELLED, message: 'the operation was cancelled' };
export const CANCELLED_ENDING = encodeEnding({ status: CANCELLED_STATUS });
export const ABANDONED_ENDING = encodeEnding({
  status: { code: Code.CANCELLED, message: 'the operation was cancelled because its caller stopped waiting for it' },
});

export function encodeEnding(init: MessageInitShape<typeof ExecuteResponseSchema>): JobEnding {
  const response = create(ExecuteResponseSchema, init);
  return { outcome: classifyOutcome(response), response: toBinary(ExecuteResponseSchema, response) };
}

function classifyOutcome({ status, result }: ExecuteResponse): JobOutcome {
  if (status?.code) return status.code === Code.CANCELLED ? 'cancelled' : 'error';
  return result?.exitCode === 0 ? 'success' : 'failure';
}
