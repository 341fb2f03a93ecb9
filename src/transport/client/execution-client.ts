import { create } from '@bufbuild/protobuf';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import type { Operation } from '../../protocol/proto/operations.ts';
import {
  type ExecuteOperationMetadata,
  ExecuteOperationMetadataSchema,
  type ExecuteResponse,
  ExecuteResponseSchema,
  Execution,
} from '../../protocol/proto/reapi.ts';
import { PreconditionFailureSchema } from '../../protocol/proto/status.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import type { RemoteInstance } from './remote-instance.ts';
import { backOffOrThrow, toResumePolicy } from './retry.ts';

export interface WaitExecutionOptions {
  /** Is called with each state of the operation that the server sends. */
  onUpdate?: (operation: Operation) => void;
  signal?: AbortSignal;
}

export interface ExecuteOptions extends WaitExecutionOptions {
  skipCacheLookup?: boolean;
  priority?: number;
}

/** Executes an action that is already in the CAS. If the stream breaks, it reconnects with WaitExecution. */
export function executeRemotely(
  remote: RemoteInstance,
  action: Digest,
  options: ExecuteOptions = {},
): Promise<ExecuteResponse> {
  const { channel, headers } = remote;
  const { skipCacheLookup, priority, signal } = options;
  const request = {
    instanceName: remote.instance,
    actionDigest: toDigestMessage(action),
    digestFunction: action.fn.value,
    executionPolicy: { priority },
    skipCacheLookup,
  };
  return followOperation(
    remote,
    () => channel.serverStream(Execution.method.execute, request, { signal, headers }),
    options,
  );
}

/** Waits for the operation `name` to finish, reconnecting if the stream breaks. */
export function waitExecution(
  remote: RemoteInstance,
  name: string,
  options: WaitExecutionOptions = {},
): Promise<ExecuteResponse> {
  return followOperation(remote, () => streamUpdates(remote, name, options.signal), options);
}

function streamUpdates(
  { channel, headers }: RemoteInstance,
  name: string,
  signal?: AbortSignal,
): AsyncIterable<Operation> {
  return channel.serverStream(Execution.method.waitExecution, { name }, { signal, headers });
}

/** Reads an operation's updates until it is done. It retries `startStream` until the operation has a name. */
async function followOperation(
  remote: RemoteInstance,
  startStream: () => AsyncIterable<Operation>,
  { onUpdate, signal }: WaitExecutionOptions,
): Promise<ExecuteResponse> {
  let name: string | undefined;
  for (let failures = 0; ; failures++) {
    try {
      let last: Operation | undefined;
      const updates = name ? streamUpdates(remote, name, signal) : startStream();
      // Read to the end of the stream. Breaking out at `done` would cost the server a cancellation for every action.
      for await (last of updates) {
        name = last.name;
        failures = 0;
        onUpdate?.(last);
      }
      if (last?.done) return unpackExecuteResponse(last);
      throw new KilnError(Code.UNAVAILABLE, 'the server ended the stream before the operation was done');
    } catch (error) {
      // Once the operation has a name, the server has accepted the action, so it is worth more retries.
      await backOffOrThrow(error, failures, name ? toResumePolicy(remote.retry) : remote.retry, signal);
    }
  }
}

/** Returns the response of a finished operation, or throws the operation's error. */
export function unpackExecuteResponse({ name, result }: Operation): ExecuteResponse {
  if (result.case === 'error') throw errorFromStatus(result.value);
  const response = result.value && anyUnpack(result.value, ExecuteResponseSchema);
  if (!response) throw new KilnError(Code.INTERNAL, `operation ${name} has no ExecuteResponse`);
  return response;
}

/** Returns an operation's metadata, or an empty message if it has none. */
export function unpackExecuteMetadata({ metadata }: Operation): ExecuteOperationMetadata {
  return (metadata && anyUnpack(metadata, ExecuteOperationMetadataSchema)) ?? create(ExecuteOperationMetadataSchema);
}

/** Returns the server's explanation of why no worker can take a queued action, or an empty string if it gave none. */
export function getWaitingReason({ partialExecutionMetadata: progress }: ExecuteOperationMetadata): string {
  const violations = progress?.auxiliaryMetadata.flatMap(
    (any) => anyUnpack(any, PreconditionFailureSchema)?.violations ?? [],
  );
  return violations?.[0]?.description ?? '';
}
