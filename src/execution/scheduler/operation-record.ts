import { create, fromBinary } from '@bufbuild/protobuf';
import { anyPack, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { toDigestMessage } from '../../protocol/digest.ts';
import { type Operation, OperationSchema } from '../../protocol/proto/operations.ts';
import {
  type ExecutedActionMetadata,
  ExecutedActionMetadataSchema,
  type ExecuteOperationMetadata,
  ExecuteOperationMetadataSchema,
  ExecuteResponseSchema,
} from '../../protocol/proto/reapi.ts';
import { PreconditionFailureSchema } from '../../protocol/proto/status.ts';
import { formatScopedName, parseDigestText } from '../../protocol/resource-name.ts';
import { packEncoded } from '../../protocol/wire/messages.ts';
import { type LogStreamNames, parseLeaseLogs } from './action-logs.ts';
import type { PlatformMismatch } from './matching.ts';
import type { Job, OperationRow } from './tables.ts';

export const JOB_STATE_COLUMNS = [
  'action_digest',
  'cache_scope',
  'platform',
  'learned_cpus',
  'learned_memory',
  'stage',
  'queued_at',
  'started_at',
  'attempts',
  'worker',
  'progress',
  'logs',
  'response',
] as const;

type JobState = Pick<Job, (typeof JOB_STATE_COLUMNS)[number]>;

/**
 * An operation (one Execute request) joined with the state of the job that runs its action. Identical requests share a
 * job, so a cancelled operation appears completed even if its job goes on.
 */
export interface OperationRecord extends OperationRow, JobState {
  /** Set while the job is queued and no connected worker can run it. For a CI run, busy runners count too. */
  mismatch?: PlatformMismatch;
}

/** Whether the operation was cancelled because its caller had gone, and not by a request. */
export function isAbandoned({ cancelled_at, abandon_at }: OperationRow): boolean {
  return cancelled_at !== null && abandon_at !== null;
}

/** Converts a record to its message. Failures go in the response too, since the protocol forbids `Operation.error`. */
export function toOperation(record: OperationRecord): Operation {
  const { response } = record;
  return create(OperationSchema, {
    name: formatScopedName(record.instance, record.id),
    metadata: anyPack(ExecuteOperationMetadataSchema, toOperationMetadata(record)),
    done: response !== null,
    result: response ? { case: 'response', value: packEncoded(ExecuteResponseSchema, response) } : undefined,
  });
}

/**
 * Builds an operation's metadata. `access` selects the log streams' read names or their write names. The write names
 * are secret, so pass `write` only for the worker that holds the job.
 */
export function toOperationMetadata(
  job: JobState & { mismatch?: PlatformMismatch },
  access: keyof LogStreamNames = 'read',
): ExecuteOperationMetadata {
  const logs = parseLeaseLogs(job);
  const digest = parseDigestText(job.action_digest, 'action_digest');
  return create(ExecuteOperationMetadataSchema, {
    stage: job.stage,
    actionDigest: toDigestMessage(digest),
    digestFunction: digest.fn.value,
    stdoutStreamName: logs?.stdout[access],
    stderrStreamName: logs?.stderr[access],
    partialExecutionMetadata: toPartialMetadata(job),
  });
}

function toPartialMetadata(job: JobState & { mismatch?: PlatformMismatch }): ExecutedActionMetadata {
  const progress = fromBinary(ExecutedActionMetadataSchema, job.progress ?? new Uint8Array(0));
  progress.queuedTimestamp = timestampFromMs(job.queued_at);
  if (job.started_at !== null) {
    progress.worker = job.worker;
    progress.workerStartTimestamp = timestampFromMs(job.started_at);
  }
  if (job.mismatch) {
    const { properties, description } = job.mismatch;
    // The description is sent even if no property is the cause, in one violation that has no subject.
    const subjects = properties.length > 0 ? properties : [''];
    const violations = subjects.map((subject) => ({ type: 'NO_WORKER', subject, description }));
    progress.auxiliaryMetadata = [
      anyPack(PreconditionFailureSchema, create(PreconditionFailureSchema, { violations })),
    ];
  }
  return progress;
}
