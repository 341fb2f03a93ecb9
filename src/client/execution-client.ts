import type { MessageInitShape } from '@bufbuild/protobuf';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { type Digest, toDigestMessage } from '../core/digest.ts';
import { Code, KilnError } from '../core/errors.ts';
import type { Operation } from '../proto/operations.ts';
import { type ExecuteRequestSchema, type ExecuteResponse, ExecuteResponseSchema, Execution } from '../proto/reapi.ts';
import type { Remote } from './remote.ts';
import { pauseOrThrow } from './retry.ts';

export interface ExecuteOptions {
  skipCacheLookup?: boolean;
  priority?: number;
  onUpdate?: (operation: Operation) => void;
  signal?: AbortSignal;
}

/** Runs an action that is in the CAS. If the stream breaks, it takes the operation up again with WaitExecution. */
export async function execute(remote: Remote, action: Digest, options: ExecuteOptions = {}): Promise<ExecuteResponse> {
  const { channel, headers, retry } = remote;
  const { skipCacheLookup, priority, onUpdate, signal } = options;
  const request: MessageInitShape<typeof ExecuteRequestSchema> = {
    instanceName: remote.instance,
    actionDigest: toDigestMessage(action),
    digestFunction: action.fn.value,
    executionPolicy: { priority },
    skipCacheLookup,
  };
  let name: string | undefined;
  for (let failures = 0; ; failures++) {
    try {
      let last: Operation | undefined;
      const updates = name
        ? channel.serverStream(Execution.method.waitExecution, { name }, { signal, headers })
        : channel.serverStream(Execution.method.execute, request, { signal, headers });
      // Reading to the end, and not leaving at `done`, spares the server a cancellation for each action.
      for await (last of updates) {
        name = last.name;
        failures = 0;
        onUpdate?.(last);
      }
      if (last?.done) return responseOf(last);
      throw new KilnError(Code.UNAVAILABLE, 'the server ended the stream before the operation was done');
    } catch (error) {
      await pauseOrThrow(error, failures, retry, signal);
    }
  }
}

/** The response of an operation that is done. */
export function responseOf({ name, result }: Operation): ExecuteResponse {
  if (result.case === 'error') throw KilnError.fromStatus(result.value);
  const response = result.value && anyUnpack(result.value, ExecuteResponseSchema);
  if (!response) throw new KilnError(Code.INTERNAL, `operation ${name} has no ExecuteResponse`);
  return response;
}
