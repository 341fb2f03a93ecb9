import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { parseActionKey } from '../../cache/services/action-cache-service.ts';
import { type InlineRequest, inlineRequested, wantsInlining } from '../../cache/services/inlining.ts';
import {
  type CacheRequest,
  NO_OBSERVER,
  RequestKind,
  type RequestObserver,
  reportAndRethrow,
} from '../../cache/services/request-observer.ts';
import type { ActionKey, MissReason } from '../../cache/storage/action-cache.ts';
import { Code } from '../../lib/errors.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { ExecuteResponseSchema, Execution } from '../../protocol/proto/reapi.ts';
import { formatScopedName, parseDigestText, parseScopedName } from '../../protocol/resource-name.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { type OperationRecord, toOperation } from './operation-record.ts';
import type { SchedulerPool } from './pool.ts';
import { toRequester } from './requester.ts';
import { submitExecution } from './submit-execution.ts';
import { watchOperation } from './watch-operation.ts';

/**
 * Implements the Remote Execution API's `Execution` service, and reports each execution's outcome to `observer`.
 * `pools` finds the job queue and the workers that serve an instance.
 */
export function createExecutionService(pools: InstanceLookup<SchedulerPool>, observer: RequestObserver): RpcService {
  /** A client may call WaitExecution on an operation that it has already seen complete. Each is reported only once. */
  const reportedIds = new LRUCache<string, true>({ max: 10_000 });
  const reportCompletion = (
    call: ServerCall,
    record: OperationRecord,
    lookup: Pick<CacheRequest, 'missReason' | 'skipCacheLookup'>,
  ): void => {
    if (!record.response || observer === NO_OBSERVER || reportedIds.has(record.id)) return;
    reportedIds.set(record.id, true);
    const { result, status, cachedResult } = fromBinary(ExecuteResponseSchema, record.response);
    // A cache hit was already reported, as a read of the action cache.
    if (cachedResult) return;
    const digest = parseDigestText(record.action_digest, 'action_digest');
    observer(call, record.instance, [
      {
        kind: RequestKind.EXECUTE,
        digest,
        code: status?.code ?? Code.OK,
        result: result && EncodedResult.encode(result),
        ...lookup,
      },
    ]);
  };

  /** Embeds the stdout, stderr and output files that the request asks to have inlined, if the operation is done. */
  const inlineOutputs = async (
    record: OperationRecord,
    key: ActionKey,
    request: InlineRequest,
  ): Promise<OperationRecord> => {
    if (!record.response || !wantsInlining(request)) return record;
    const response = fromBinary(ExecuteResponseSchema, record.response);
    const { blobs } = pools(key.instance).scheduler.caches(key.instance);
    response.result &&= await inlineRequested(blobs, response.result, key.digest.fn, request);
    return { ...record, response: toBinary(ExecuteResponseSchema, response) };
  };

  return defineService(Execution, {
    async *execute(request, call) {
      const { signal } = call;
      const key = parseActionKey(request);
      const { scheduler, queue } = pools(key.instance);
      const { instance, digest } = key;
      const { skipCacheLookup } = request;
      const report = observer.bind(null, call, instance);
      let missReason: MissReason | undefined;
      const id = await submitExecution(scheduler, queue, {
        key: { ...key, onMiss: (reason) => (missReason = reason) },
        onHit: (result) => report([{ kind: RequestKind.READ_RESULT, digest, code: Code.OK, result }]),
        skipCacheLookup,
        priority: request.executionPolicy?.priority ?? 0,
        requester: toRequester(call.requestMetadata, call.context.caller),
        signal,
      }).catch(reportAndRethrow(report, RequestKind.EXECUTE, [digest]));
      let isDone = false;
      try {
        for await (const record of watchOperation(scheduler, formatScopedName(key.instance, id), { signal })) {
          isDone = record.response !== null;
          reportCompletion(call, record, { missReason, skipCacheLookup });
          yield toOperation(await inlineOutputs(record, key, request));
        }
      } finally {
        // The call ended before the operation did. It is reported as cancelled, although the action may go on running.
        if (!isDone) report([{ kind: RequestKind.EXECUTE, digest, code: Code.CANCELLED, missReason, skipCacheLookup }]);
      }
    },

    async *waitExecution({ name }, call) {
      const { scheduler } = pools(parseScopedName(name, 'name').instance);
      for await (const record of watchOperation(scheduler, name, { signal: call.signal })) {
        // Only the Execute call knows how the cache lookup went.
        reportCompletion(call, record, {});
        yield toOperation(record);
      }
    },
  });
}
